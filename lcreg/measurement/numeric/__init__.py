"""Scores and counts: what they have in common in `_family`, and a file for each density."""
