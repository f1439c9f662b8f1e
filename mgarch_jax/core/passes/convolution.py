"""A `Convolution` by Fourier transform, which takes a row's thousand lags for the price of ten."""

import jax.numpy as jnp
from jaxtyping import Array

from mgarch_jax.core.compat.workarounds import row_major
from mgarch_jax.core.forms import Convolution, Path


def convolve(first: Array, second: Array) -> Array:
    assert row_major is not None
    length = len(first) + len(second) - 1
    size = min(factor << (-(-length // factor) - 1).bit_length() for factor in (1, 3, 5))
    left, right = (jnp.fft.rfft(row_major(vector), size) for vector in (first, second))
    return row_major(jnp.fft.irfft(left * right, size)[:length])


def path(form: Convolution) -> Path:
    """Of the state before each row it gives only the level."""
    rows = len(form.news)
    added = convolve(form.news, form.weights).at[:rows].add(form.intercept)
    levels = jnp.pad(added, (1, 0)) + jnp.pad(form.state, (0, rows))
    return levels[rows:], levels[:rows, None]
