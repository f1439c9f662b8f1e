"""`E h` for a one-series recursion that is not linear in `e^2`, without simulation.

The law of the state is carried forward as a few weighted points. Each step sends every point
through every node of the shock's law, and condenses the results to two points in each of a ladder
of cells, matching their first three moments.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from mgarch_jax.core.recursion import Recursion
from mgarch_jax.core.types import Params, RegressorRow, Regressors, Rows, Tree

Mass = Float[Array, " M"]
Rule = tuple[Mass, Mass]

# Fine near zero, where powers of |z| bend sharply, and reaching far, for tails barely of variance.
_SIZES = (0.02, 0.08, 0.2, 0.35, 0.5, 0.7, 0.9, 1.15, 1.5, 2, 2.7, 3.6, 5, 8, 15, 40, 200, 1e3, 1e4)
_SHOCK_EDGES = np.concatenate([-np.array(_SIZES[::-1]), [0], _SIZES])
_LARGEST_SHOCK = 1e5
# In log h, around its mean.
_LEVEL_EDGES = 0.6 * np.sinh(np.linspace(-2.6, 4.2, 27))
_NEGLIGIBLE = 1e-28


def _condense(
    points: Array, position: Mass, mass: Mass, key: Mass, edges: np.ndarray
) -> tuple[Array, Mass]:
    """Gauss's two-point rule along `position`, in each cell that `edges` cut from `key`."""
    cell = (key[:, None] > edges.astype(key.dtype)[None]).sum(1)
    members = jnp.where(jnp.arange(len(edges) + 1)[:, None] == cell[None], mass[None], 0)
    total = members.sum(1)
    is_filled = total > _NEGLIGIBLE
    shares = members / jnp.where(is_filled, total, 1)[:, None]
    flat = points.reshape(len(points), -1)
    centre, mean = shares @ position, shares @ flat
    # In units of the cell's own size, so that cubes stay finite.
    size = shares @ jnp.abs(position) + _NEGLIGIBLE**0.5
    offset = jnp.where(is_filled[cell] & (mass > 0), (position - centre[cell]) / size[cell], 0)
    unit = offset * lax.rsqrt(shares @ offset**2 + jnp.finfo(mass.dtype).eps)[cell]
    lean, slope = shares @ unit**3 / 2, shares @ (unit[:, None] * (flat - mean[cell]))
    reach = jnp.sqrt(1 + lean**2)
    nodes = jnp.stack([lean - reach, lean + reach])
    pairs = jnp.where(
        is_filled[None, :, None],
        mean[None] + nodes[..., None] * slope[None],
        flat[mass.argmax()][None, None],
    )
    weights = jnp.where(is_filled, total / (2 * reach), 0)[None] * jnp.abs(nodes[::-1])
    return pairs.reshape(-1, *points.shape[1:]), weights.ravel()


def shock_rule(points: Mass, mass: Mass, largest: float = _LARGEST_SHOCK) -> Rule:
    """A few shocks and their chances, which stand for many."""
    is_kept = jnp.abs(points) < largest
    points, mass = jnp.where(is_kept, points, 0), jnp.where(is_kept, mass, 0)
    return _condense(points, points, mass / mass.sum(), points, _SHOCK_EDGES)


def expected_variances(
    process: Recursion, coefs: Params, rule: Rule, state: Array, x: Regressors
) -> Rows:
    """`E h` for each row of `x`, from the `state` before the first."""
    shocks, chances = rule

    @jax.vmap
    def variance(state: Array) -> Array:
        return process.covariance(coefs, state)[0, 0]

    def one_step(carry: tuple[Array, Mass], row: RegressorRow) -> Tree:
        states, mass = carry
        e = jnp.sqrt(variance(states))[:, None, None] * shocks[None, :, None]
        step = jax.vmap(jax.vmap(process.step, (None, None, 0)), (None, 0, 0))
        states = step(coefs, states, e).reshape(-1, *state.shape)
        states = jax.vmap(process.enter, (None, 0, None))(coefs, states, row)
        mass = jnp.outer(mass, chances).ravel()
        # With several lags, the sum of all that is pending is what lasts.
        lasting = states.sum(1, keepdims=True)
        mass = jnp.where((mass > _NEGLIGIBLE) & (variance(states) < jnp.inf), mass, 0)
        typical = states[mass.argmax()][None]
        states = jnp.where(lax.expand_dims(mass > 0, range(1, states.ndim)), states, typical)
        key = jnp.nan_to_num(jnp.log(variance(lax.stop_gradient(lasting))), posinf=0, neginf=0)
        position = states.reshape(len(states), -1).sum(1)
        condensed = _condense(states, position, mass, key - mass @ key, _LEVEL_EDGES)
        return condensed, mass @ variance(states)

    count = 2 * (len(_LEVEL_EDGES) + 1)
    states = jnp.broadcast_to(process.enter(coefs, state, x[0]), (count, *state.shape))
    mass = jnp.full(count, 1 / count, state.dtype)
    return jnp.append(variance(states[:1]), lax.scan(one_step, (states, mass), x[1:])[1])
