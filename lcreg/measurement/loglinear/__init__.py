"""Ordinal items, direct effects, associations and constraints: one log-linear mechanism.

Items that are associated form a block, the log-probabilities of whose cells are linear in theta.
`_table` does the sums over the rows. The `Family` is the density in `_rows`, and its estimation in
`_family`.
"""
