"""Put `E h` in the place of the plug-in forecast of each one-series recursion within a model."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from mgarch_jax.analysis.moments import variance_has_mean
from mgarch_jax.analysis.propagation import expected_variances
from mgarch_jax.core.process import Process
from mgarch_jax.core.recursion import Recursion
from mgarch_jax.core.types import Params, Regressors, Tree
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.models.multivariate.margins import Margins
from mgarch_jax.models.univariate.base import Univariate


def _is_curved(family: Volatility) -> bool:
    return isinstance(family, Univariate) and not family.exact_forecasts


def _over_families(process: Process, function: Callable[..., Tree], *per_series: Tree) -> Tree:
    """`function(family, index, coefs, *values)` for each process that sizes the shocks."""
    scale, coefs = process.volatility.scale_process(process.coefs)
    if isinstance(scale, Margins):
        return scale.each(function, len(coefs["series"]), coefs["expected"], *per_series)
    return function(scale, 0, coefs, *per_series)


def needs_quadrature(process: Process) -> bool:
    scale, _ = process.volatility.scale_process(process.coefs)
    return any(map(_is_curved, scale.families if isinstance(scale, Margins) else [scale]))


def have_means(process: Process) -> Bool[Array, ""]:
    def one(family: Volatility, index: Array | int, coefs: Params) -> Array:
        return variance_has_mean(family, coefs, process.law.component(index))

    return jnp.hstack(jax.tree.leaves(_over_families(process, one))).all()


def mean_levels(process: Process, state: Tree, x: Regressors) -> Callable[[Tree, Array], Tree]:
    """A function that gives a step's expected state the levels whose variances are `E h`.

    Where that mean does not exist, it leaves the level alone.
    """
    own = process.volatility.scale_state

    def path(family: Recursion, index: Array | int, coefs: Params, state: Array) -> Array:
        if not _is_curved(family):
            return jnp.zeros(len(x), x.dtype)
        law = process.law.component(index)
        return expected_variances(family, coefs, law, state, x)

    def with_mean(step: Array) -> Callable[..., Tree]:
        def one(family: Recursion, index: Tree, coefs: Params, state: Array, path: Array) -> Array:
            if not _is_curved(family):
                return state
            exists = variance_has_mean(family, coefs, process.law.component(index))
            level = family.to_level(coefs, path[step].reshape(1, 1))
            return state.at[0].set(jnp.where(exists & (step > 0), level, state[0]))

        return one

    paths = _over_families(process, path, own(state))
    return lambda state, step: eqx.tree_at(
        own, state, _over_families(process, with_mean(step), own(state), paths)
    )
