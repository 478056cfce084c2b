"""Rows within groups. `TwoLevel` is a `Mixture`, so the loop, the search and the polish serve it.

Importing the package registers its versions of their E step, M step and information.
"""

from . import _derivatives, _estep, _nested  # noqa: F401
