"""The front door's calls into the engine: in float64, on data padded to a few shared sizes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from mgarch_jax.analysis import forecast
from mgarch_jax.core.compilation import compiled
from mgarch_jax.core.errors import InputError
from mgarch_jax.core.linalg import cholesky, diagonal, solve_lower
from mgarch_jax.core.process import State
from mgarch_jax.core.scan import blockwise
from mgarch_jax.core.types import Params, Tree
from mgarch_jax.estimation import estimate as estimation
from mgarch_jax.estimation.estimate import Estimate
from mgarch_jax.estimation.plan import Plan
from mgarch_jax.estimation.search import Solver
from mgarch_jax.models.model import Model
from mgarch_jax.pure.arguments import Observations

# Beyond this many series a pass outweighs a compilation: rows are not padded, and the
# log-likelihood waits until it is asked for.
WIDE = 32


@contextmanager
def float64() -> Iterator[None]:
    """Compute at once and in double precision, whatever the caller's settings or transforms."""
    with jax.enable_x64(True), jax.core.eval_context():
        yield


def to_numpy(tree: Tree) -> Tree:
    return jax.tree.map(np.asarray, tree)


def as_key(key: Any) -> PRNGKeyArray:
    """A JAX key from a key or a seed."""
    if isinstance(key, Integral) and not isinstance(key, bool):
        return jax.random.key(int(key))
    if getattr(key, "dtype", None) == np.uint32 and np.shape(key) == (2,):
        return jax.random.wrap_key_data(key)
    if (
        isinstance(key, jax.Array)
        and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        and not key.ndim
    ):
        return key
    raise InputError(f"key must be a JAX key or a whole number, not {key!r}.")


def padded_length(rows: int, n: int) -> int:
    """Four sizes for each doubling."""
    step = max(2 ** (max(rows - 1, 1).bit_length() - 3), 64)
    return rows if n > WIDE else -(-rows // step) * step


def _repeated(rows: np.ndarray, length: int) -> np.ndarray:
    return np.concatenate([rows[: length - at] for at in range(0, length, len(rows))])


def observe(
    y: np.ndarray, x: np.ndarray, weighted: int | None = None, length: int | None = None
) -> Observations:
    """Padded rows, of which the first `weighted` are the estimation sample."""
    length = length or padded_length(*y.shape)
    weights = np.zeros(length)
    weights[: len(y) if weighted is None else weighted] = 1
    y, x = (_repeated(part, length) for part in (y, x))
    return Observations(y, x, weights, None, aligned=True)  # type: ignore[arg-type]


@compiled("plan", "solver")
def estimate(
    plan: Plan, seen: Observations, start: Params, fixed: Params, solver: Solver
) -> Estimate:
    found = estimation.run(plan, seen.data, start, fixed, solver)
    return found._replace(loglik=jnp.full((), jnp.nan)) if plan.n > WIDE else found


@compiled("model", "field")
def path(model: Model, params: Params, seen: Observations, field: str) -> Tree:
    """One quantity for each row, through blocks that never hold more than it."""
    process = model.bind(params, seen.y.dtype)
    state, data = process.start(seen.data)
    if field == "loglik":
        return process.loglik(state, data)

    def one_block(state: State, rows: tuple[Array, Array, Array]) -> tuple[State, Tree]:
        found = process.filter(state, replace(data, y=rows[0], x=rows[1], weights=rows[2]))
        derived = {
            "variance": lambda: diagonal(found.covariance),
            "std_residuals": lambda: solve_lower(cholesky(found.covariance), found.residuals),
        }
        return found.state, derived[field]() if field in derived else getattr(found, field)

    return blockwise(one_block, state, (data.y, data.x, data.weights), seen.y.shape[1] ** 2)


@compiled("model")
def state_after(model: Model, params: Params, seen: Observations, count: Array | int) -> State:
    """The state after `count` rows of the likelihood."""
    process = model.bind(params, seen.y.dtype)
    return process.advance(*process.start(seen.data), count)


@compiled("model")
def invertibility(model: Model, params: Params, seen: Observations) -> Array | None:
    process = model.bind(params, seen.y.dtype)
    state, data = process.start(seen.data)
    return model.volatility.invertibility(
        process.coefs, state.volatility, process.sample(state, data)
    )


@compiled("model")
def innovations(model: Model, params: Params, seen: Observations) -> Array:
    process = model.bind(params, seen.y.dtype)
    return forecast.innovations(process, *process.start(seen.data))
