"""What the fitting code asks of the groups' effects."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...common._arrays import Array

# The gradient (S, J, R) and information (S, J, R, R) of the groups' llf in offsets (R, S, J).
Derivatives = Callable[[Array], tuple[Array, Array]]


class Nodes(NamedTuple):
    """The values that a group's effect may take. S or J is 1 where all have the same."""

    values: Array  # (S, J, size, Q)
    log_weights: Array  # (S, J, Q)


@dataclass(frozen=True)
class Effects(ABC):
    """A group adds ``own[:, :size] @ z`` to its rows' logits, with z one of some nodes.

    So z is `size` more covariates, and `own` (..., R, width), the effects' columns of beta, begins
    with their coefficients. Any further columns set the nodes' weights. The classes share those
    parameters, so each is the sum of its column.
    """

    size: int

    @property
    def width(self) -> int:
        return self.size

    @property
    def node_count(self) -> int:
        """About how many nodes a group has, Q."""
        return self.size

    def offsets(self, own: Array, nodes: Nodes) -> Array:
        """Return what each node adds to the logits, (R, S, J, Q)."""
        values = nodes.values.swapaxes(1, 2)
        flat = own[..., : self.size] @ values.reshape(*values.shape[:2], -1)
        return flat.swapaxes(0, 1).reshape(own.shape[1], len(own), *values.shape[2:])

    # The distribution

    @abstractmethod
    def nodes(self, own: Array, groups: Array, derivatives: Derivatives) -> Nodes:
        """Return the nodes over which the likelihoods of some groups are summed, for a stack."""

    @abstractmethod
    def population(self, own: Array) -> tuple[Array, Array]:
        """Return nodes (size, Q) and weights (Q,) that average over new groups."""

    @abstractmethod
    def draw(self, own: Array, count: int, rng: np.random.Generator) -> Array:
        """Draw z for new groups, (count, size)."""

    @abstractmethod
    def weight_scores(self, own: Array, n_nodes: int) -> Array:
        """Differentiate the nodes' log weights by the shared parameters, (..., shared, Q)."""

    def weights_step(self, own: Array, posterior: Array) -> Array:
        """Do the M step of the shared parameters, from the groups' mean posterior (S, Q)."""
        return own

    @abstractmethod
    def slow_steps(
        self, own: Array, log_odds: Array, between: Array, n_groups: int, total: float
    ) -> Callable[[Array], Array]:
        """Return the product with the variance that beta has because the groups are few.

        EM's step knows only the variance from the rows, and would creep. `log_odds` (S, R) are the
        mean row's without effects, and `between` is the covariates' variance for a unit effect.
        """

    # Starts

    @abstractmethod
    def random_start(self, count: int, n_classes: int, rng: np.random.Generator) -> Array:
        """Return (count, R, width). No effect at all is a saddle, which no step leaves."""

    def moved(self, own: Array, rng: np.random.Generator) -> Array:
        """Return other effects for the same classes."""
        return self.random_start(1, len(own), rng)[0]

    def drawn_in(self, own: Array, log_odds: Array) -> Array | None:
        """Return the effects with what has run off brought back, or None if nothing has."""
        return None

    # Labels

    @abstractmethod
    def canonical(self, own: Array) -> tuple[Array, Array]:
        """Choose among equivalent effects. Return them, and what moves into the intercepts (R,)."""

    @abstractmethod
    def free(self, n_classes: int, reference: int, near: Array | None) -> Array:
        """Mark free entries (R, width): the flat vector's, or those best `near` canonical ones."""

    @abstractmethod
    def packed(self, own: Array) -> Array:
        """Return equivalent effects that are zero outside the flat vector's entries."""

    @abstractmethod
    def name(self, r: int, column: int) -> str:
        """Name an entry of the flat vector."""
