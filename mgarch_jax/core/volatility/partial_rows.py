"""Rows in which some series were not seen."""

from mgarch_jax.core.errors import InputError
from mgarch_jax.core.gaps import Seen
from mgarch_jax.core.types import Params, Tree, Vector
from mgarch_jax.core.volatility.refinements import Refinements


class PartialRows(Refinements):
    """A process that takes data with gaps overrides both of these."""

    @property
    def methods_with_gaps(self) -> tuple[str, ...]:
        """The estimators that it offers for such data. The first is the default."""
        return ()

    def partial_step(self, coefs: Params, state: Tree, e: Vector, seen: Seen) -> Tree:
        """The mean of `step`, given the entries of `e` that were `seen`. The others are zero."""
        raise InputError(f'{self} has no partial_step for rows with gaps. Pass missing="drop".')
