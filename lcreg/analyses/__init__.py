"""Private: analyses of a finished fit, each with the object that it returns."""
