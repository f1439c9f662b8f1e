"""Parameters that are sample moments, and constraints that depend on the sample."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax

from mgarch_jax.core.constraints import layouts
from mgarch_jax.core.data import Sample
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.forms import Linear
from mgarch_jax.core.kernels.linalg import diagonal
from mgarch_jax.core.passes import choose
from mgarch_jax.core.trees import Path
from mgarch_jax.core.types import (
    Matrix,
    Params,
    Rows,
    Scalar,
    Shape,
    Tree,
)
from mgarch_jax.core.volatility.structure import Structure


class Targeting(Structure):
    """A process with targets overrides `targets`. The other defaults serve most."""

    def targets(self, params: Params, sample: Sample, law: Law) -> Params:
        """The parameters that are sample moments. They may depend on the others."""
        return {}

    def target_layout(self, path: Path, shape: Shape) -> layouts.Layout:
        """Which entries of a target are distinct. A square one is taken to be symmetric."""
        is_square = len(shape) == 2 and shape[0] == shape[1]
        return layouts.symmetric(shape[0]) if is_square else layouts.as_layout(shape)

    def count_targets(self, distinct: dict[Path, int], n: int) -> int:
        """How many moments the targets cost, given the number of distinct entries in each."""
        return sum(distinct.values())

    def memory(self, coefs: Params) -> tuple[Scalar, Scalar] | None:
        """`a` and `b` of the GARCH(1,1) filter that comes closest to predicting `e e'`.

        With None they are measured from how the filter responds to larger shocks.
        """
        return None

    def _measured_memory(self, coefs: Params, sample: Sample) -> tuple[Scalar, Scalar] | None:
        first, units = self.start(coefs, sample), diagonal(sample.covariance)
        if not jax.tree.leaves(first):
            return None

        def size(states: Tree) -> Scalar:
            variances = diagonal(self.covariances(coefs, states, len(sample.e)))
            return (variances / units[None]).mean()

        def responses(factor: Scalar) -> tuple[Scalar, Scalar]:
            larger = sample.with_residuals(jnp.sqrt(factor) * sample.e)
            states = self.run(coefs, first, sample)[1]
            at_once = jax.vmap(self.step, (None, 0, 0))(coefs, states, larger.e)
            # A second lap has no start-up to forget.
            in_the_end = self.run(coefs, self.run(coefs, first, larger)[0], larger)[1]
            return size(at_once), size(in_the_end)

        one = jnp.ones((), sample.e.dtype)
        shock, total = jax.jvp(responses, (one,), (one / (sample.e**2 / units[None]).mean(),))[1]
        memory = 1 - shock / jnp.where(total == 0, 1, total)
        return shock, jnp.where(total == 0, 0, memory.clip(0, 1 - 1 / len(sample.e)))

    def target_error(self, params: Params, sample: Sample, law: Law, tilt: Rows) -> Params:
        """`sum_t tilt[t] m_t`, where the targets' sampling error is the sum of uncorrelated `m_t`.

        This default takes the rows' own contributions, less what `memory` predicts of them.
        """
        coefs = self.prepare(params, law)
        memory = self.memory(coefs) or self._measured_memory(coefs, replace(sample, tilt=None))
        if memory is not None:
            tilt = _whiten(tilt, sample.weights, *memory)

        def reweighted(weights: Rows) -> Params:
            return self.targets(params, replace(sample, weights=weights), law)

        return jax.jvp(reweighted, (sample.weights,), (tilt * sample.weights,))[1]

    def with_targets(self, params: Params, sample: Sample, law: Law) -> Params:
        """`params` and the targets that it lacks."""
        targets = self.targets(params, sample, law)
        if targets and sample.tilt is not None:
            frozen = lax.stop_gradient(({**targets, **params}, replace(sample, tilt=None), law))
            targets = jax.tree.map(jnp.add, targets, self.target_error(*frozen, sample.tilt))
        return {**targets, **params}

    def strain(self, coefs: Params, state: Tree, sample: Sample) -> dict[str, Rows]:
        """Limits that depend on the data, each named by a clause that says that it binds.

        Estimation takes these costs off each row's log density. They are zero inside the limit.
        """
        return {}

    def slack(self, coefs: Params) -> Matrix | None:
        """A matrix, of entries near one or less, that estimation must keep positive definite.

        This is for a constraint that depends on targets, which no fixed map can impose.
        """
        return None


def _whiten(tilt: Rows, weights: Rows, shock: Scalar, memory: Scalar) -> Rows:
    """Adapt a tilt to moments whose conditional mean is a GARCH(1,1)-type filter of their past.

    With coefficients a (`shock`) and b (`memory`), the moments sum to `(1 - b) / (1 - a - b)` times
    their one-step surprises. This is the transpose of that map.
    """
    tilt = jnp.where(weights > 0, tilt, 0)
    nothing, backwards = jnp.zeros(1, tilt.dtype), tilt[::-1, None]
    _, sums = choose.path(Linear(jnp.multiply, memory, nothing, backwards))
    later = sums[::-1, 0]
    # No sample shows memory longer than itself.
    gap = jnp.maximum(1 - shock - memory, 1 / weights.sum())
    return (tilt - shock * later) * (gap + shock) / gap
