"""Derivatives against central differences."""

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose


def check_gradient(function, *arguments, step=1e-6, rtol=1e-5):
    """Of a random mixture of its results, as each argument's leaves are rescaled at random."""
    rng, arguments = np.random.default_rng(0), jax.tree.map(np.asarray, arguments)

    def mixture(arguments):
        flat = ravel_pytree(function(*arguments))[0]
        return flat @ np.random.default_rng(1).normal(size=len(flat))

    both = jax.jit(jax.value_and_grad(mixture))
    gradient = both(arguments)[1]
    for at, argument in enumerate(arguments):
        direction = jax.tree.map(lambda leaf: leaf * rng.normal(), argument)
        ends = [
            jax.tree.map(lambda leaf, d, by=by: np.asarray(leaf + by * d), argument, direction)
            for by in (step, -step)
        ]
        up, down = (both((*arguments[:at], end, *arguments[at + 1 :]))[0] for end in ends)
        slope = ravel_pytree(gradient[at])[0] @ ravel_pytree(direction)[0]
        assert slope != 0
        assert_allclose(slope, (up - down) / (2 * step), rtol=rtol, equal_nan=False)
