"""Small ways round faults of XLA and JAX. None changes a value."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from mgarch_jax.core.compat import find
from mgarch_jax.core.compat.primitives import identity_lowered_by
from mgarch_jax.core.types import Scalar

_IS_BEFORE_0_11 = jax.__version_info__ < (0, 11)

# Until 0.11, a LAPACK call in a function that also joins an empty array can lose its kernel.
as_own_function = jax.jit
# Until 0.11, a custom rule inside a caller's scan is dropped after one reverse pass.
keeping_rules = jax.checkpoint


def keeping(state: Scalar, condition: Bool[Array, ""]) -> Bool[Array, ""]:
    """`condition`. Until 0.11, a loop keeps a state in a register only if that reads it."""
    return condition & ((state == state) | (state != state))


@jax.custom_jvp
def elsewhere(array: Array) -> Array:
    """The same values, read so that XLA does not write what it makes of them over them.

    Until 0.11, a pass that works in place is not vectorised, and that costs more than a copy.
    """
    rows = array.at[np.arange(len(array))]
    is_needed = _IS_BEFORE_0_11
    return rows.get(mode="promise_in_bounds", wrap_negative_indices=False) if is_needed else array


elsewhere.defjvps(lambda change, *_: change)


def _row_major() -> Callable[[Array], Array] | None:
    """XLA's CPU Fourier transform fails on a column-major batch, in every version up to 0.12.

    A LAPACK call nearby can spread that layout to it. This pins the layout, if JAX has the means.
    """
    layout = find("jax.experimental.layout:Layout")
    constrain = find("jax.experimental.layout:with_layout_constraint")

    def pinned(batch: Array) -> Array:
        return constrain(batch, layout(tuple(range(batch.ndim)))) if jnp.ndim(batch) > 1 else batch

    return identity_lowered_by("row_major", pinned) if layout and constrain else None


row_major = _row_major()
