"""P(class | x, group): the logit with an effect of each group, Gaussian or from a few classes."""
