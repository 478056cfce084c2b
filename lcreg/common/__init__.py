"""Private: what every layer uses. Nothing here knows the model."""
