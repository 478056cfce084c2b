"""Private: covariance, survey design, identification and reference distributions."""
