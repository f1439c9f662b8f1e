"""An executable as bytes, and back, by an interface that JAX may change or drop."""

import pickle
import zlib
from functools import cache
from typing import Any

import jax
import numpy as np

from mgarch_jax.core import device
from mgarch_jax.core.kernels.linalg import lower_factor


def to_bytes(executable: Any) -> bytes | None:
    try:
        from jax.experimental.serialize_executable import serialize

        code, _, results = serialize(executable)
        return zlib.compress(pickle.dumps((code, results)), 1)
    except Exception:
        return None


@cache
def start_kernels(place: Any) -> None:
    """Lowering starts jaxlib's kernels. A loaded program that calls them first crashes."""
    with jax.default_device(place):
        lower_factor.lower(np.eye(2))
        if place.platform != "cpu":
            # On a GPU this one calls back to the host's LAPACK, through kernels of its own.
            jax.jit(jax.numpy.linalg.eigvals).lower(np.eye(2))


def from_bytes(payload: bytes, arguments: Any) -> Any | None:
    try:
        from jax.experimental.serialize_executable import deserialize_and_load

        code, results = pickle.loads(zlib.decompress(payload))
        start_kernels(place := device.default())
        structure = jax.tree.structure((tuple(arguments), {}))
        return deserialize_and_load(
            code, structure, results, execution_devices=[place], backend=place.client
        )
    except Exception:
        return None
