"""The layers of `LCRegressionResults`: each class adds one family of methods to the last."""
