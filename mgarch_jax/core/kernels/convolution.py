"""Convolution of long vectors, by Fourier transform."""

import jax.numpy as jnp
from jax.experimental.layout import Layout, with_layout_constraint
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

# XLA's CPU transform fails on a column-major batch, and a LAPACK call nearby can spread that
# layout to it. This identity pins the layout. It is a primitive because only its lowering sees the
# platform and the batch axes; a lone vector has one layout and needs no pin.
_row_major = Primitive("row_major")


def _pinned(batch: Array) -> Array:
    layout = Layout(tuple(range(batch.ndim)))
    return with_layout_constraint(batch, layout) if batch.ndim > 1 else batch


def _batched(arrays: tuple[Array], axes: tuple[int]) -> tuple[Array, int]:
    return _row_major.bind(jnp.moveaxis(arrays[0], axes[0], 0)), 0


_row_major.def_impl(lambda array: array)
_row_major.def_abstract_eval(lambda array: array)
ad.deflinear2(_row_major, lambda cotangent, _: [_row_major.bind(cotangent)])
batching.primitive_batchers[_row_major] = _batched
mlir.register_lowering(_row_major, lambda _, array: [array])
mlir.register_lowering(_row_major, mlir.lower_fun(_pinned, multiple_results=False), platform="cpu")


def convolve(first: Array, second: Array) -> Array:
    length = len(first) + len(second) - 1
    size = min(factor << (-(-length // factor) - 1).bit_length() for factor in (1, 3, 5))
    left, right = (jnp.fft.rfft(_row_major.bind(vector), size) for vector in (first, second))
    return _row_major.bind(jnp.fft.irfft(left * right, size)[:length])
