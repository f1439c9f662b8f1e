"""Between the host and JAX: double precision on the way in, and NumPy on the way out."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from mgarch_jax.compiling import running
from mgarch_jax.compiling.program import runner
from mgarch_jax.core.compat.tracing import eagerly
from mgarch_jax.core.errors import InputError
from mgarch_jax.core.types import Tree
from mgarch_jax.fitted import placement


@contextmanager
def float64(is_large: bool = False) -> Iterator[None]:
    """Compute at once and in double precision, whatever the caller's settings or transforms.

    Programs run from kept executables: on an accelerator only if the job `is_large`.
    """
    token = runner.set(running.run)
    try:
        with jax.enable_x64(True), eagerly(), placement.placed(is_large):
            yield
    finally:
        runner.reset(token)


def to_numpy(tree: Tree) -> Tree:
    return jax.tree.map(np.asarray, tree)


def as_key(key: Any) -> PRNGKeyArray:
    """A JAX key from a key or a seed."""
    if isinstance(key, Integral) and not isinstance(key, bool):
        return jax.random.key(int(key))
    if getattr(key, "dtype", None) == np.uint32 and np.shape(key) in ((2,), (4,)):
        with suppress(TypeError):
            return jax.random.wrap_key_data(key)
    if (
        isinstance(key, jax.Array)
        and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        and not key.ndim
    ):
        return key
    raise InputError(f"key must be a JAX key or a whole number, not {key!r}.")


def fixed_key() -> PRNGKeyArray:
    """For a simulation that stands in for a formula, and so gives the same answer each time."""
    return jax.random.key(0, impl="threefry2x32")
