"""Private: from a sample and options to the record of a fit, in one step or in several."""
