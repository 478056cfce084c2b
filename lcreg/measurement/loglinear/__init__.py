"""Ordinal items, direct effects, associations and constraints: one log-linear mechanism.

Items that are associated form a *block*. In class r, the log-probabilities of its cells are linear
in that class's theta_r (`_block`). What the classes share, and what the user constrains, are linear
restrictions on theta (`_ties`). `_table` does the sums over the rows. The `Family` is the density
in `_rows`, and its estimation in `_family`.
"""
