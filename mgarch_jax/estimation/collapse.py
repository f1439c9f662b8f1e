"""Likelihoods with no maximum: a density that has shrunk to a spike on a repeated value."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from mgarch_jax.core.data import Data
from mgarch_jax.core.kernels.special import log
from mgarch_jax.core.process import Process, State
from mgarch_jax.core.types import Tree
from mgarch_jax.estimation.solvers.lanes import if_any
from mgarch_jax.estimation.status import Status

# A density is a spike if it is this narrow beside the series' typical move.
_SPIKE = 0.05
_FEWEST_ROWS = 3
# With fewer repeats of the last value than one in so many rows, and no run of four, none can form.
_FEW_REPEATS_IN = 200


def is_sticky(y: Tree, used: Tree) -> Tree:
    """Whether some series repeats its values often enough to collapse. It takes NumPy too."""
    repeats = (y[1:] == y[:-1]) & used[1:] & used[:-1]
    has_run = (repeats[2:] & repeats[1:-1] & repeats[:-2]).any()
    return has_run | (repeats.sum(0) * _FEW_REPEATS_IN > used.sum(0)).any()


def unless_collapsed(status: Array, process: Process, state: State, data: Data) -> Int[Array, ""]:
    """A collapse overrules the solver's status, but not a fault in its input."""
    is_solvers = status <= Status.NO_FINITE_START.value
    collapsed = _has_collapsed(*lax.stop_gradient((process, state, data)))
    return jnp.where(is_solvers & collapsed, Status.COLLAPSED.value, status)


def _has_collapsed(process: Process, state: State, data: Data) -> Bool[Array, ""]:
    used = (data.weights > 0)[:, None]
    used = used if data.presence is None else used & data.presence.seen

    def has_spike() -> Bool[Array, ""]:
        moves = jnp.abs(data.y[1:] - data.y[:-1])
        has_moved = used[1:] & used[:-1] & (moves > 0)
        typical = jnp.exp(log(jnp.where(has_moved, moves, 1)).mean(0, where=has_moved))
        centre = jnp.zeros((1,), data.y.dtype)
        peak = process.law.each(len(typical), lambda one: jnp.exp(one.log_density(centre)))
        e, variances = process.variances(state, data)
        width = jnp.sqrt(variances / (2 * jnp.pi)) / peak[None]
        inside = used & (width < _SPIKE * typical[None]) & (jnp.abs(e) < 3 * width)
        narrowest = jnp.argmin(jnp.where(inside, width, jnp.inf), axis=0)
        tied = (inside & (data.y == jnp.take_along_axis(data.y, narrowest[None], 0))).sum(0)
        return ((tied >= _FEWEST_ROWS) & (2 * tied >= inside.sum(0))).any()

    return if_any(is_sticky(data.y, used), has_spike, lambda: jnp.array(False))
