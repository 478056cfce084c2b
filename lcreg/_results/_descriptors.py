"""Attributes of the results that a user can read, but not change."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pandas as pd

from .._checks import UnavailableError

_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def table(compute: Callable[[Any], Any]) -> Any:
    """Make a property that is computed once, and handed out as a copy."""
    name = compute.__name__

    def get(self: Any) -> Any:
        if name not in self._tables:
            self._tables[name] = compute(self)
        return self._tables[name].copy(deep=not _COPIES_ON_WRITE)

    def refuse(self: Any, value: Any) -> None:
        raise AttributeError(f"A fit cannot be changed. Keep your own copy: table = res.{name}")

    return property(get, refuse, doc=compute.__doc__)


def absent(name: str, pointer: str) -> Any:
    """Make a property for an attribute of MNLogit's results that has no meaning here."""

    def get(self: Any) -> Any:
        raise UnavailableError(f"A latent class fit has no {name}. {pointer}")

    return property(get, doc=f"Not available. {pointer}\n\n:meta private:")
