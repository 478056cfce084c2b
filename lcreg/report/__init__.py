"""Private: summaries and plots."""
