"""All that depends on a version of JAX, or on a name that JAX may drop.

| Module | Holds | Needed until | If its names vanish |
|---|---|---|---|
| `tracing` | questions about traces and jaxprs | JAX makes them public | nothing is tuned or kept |
| `primitives` | loops with their own derivatives | JAX makes them public | plain scans run |
| `snapshots` | a caller's function as a jaxpr | JAX can hoist a closure | no own penalty or loss |
| `serialised` | executables as bytes | JAX makes that public | nothing is kept |
| `workarounds` | small ways round XLA and JAX | each says | |
| `lapack` | a guard against a hang | jaxlib 0.11.1 | there is no guard |
"""

from pkgutil import resolve_name
from typing import Any


def find(name: str) -> Any:
    """What `"module:attribute"` names, or None if this JAX lacks it."""
    try:
        return resolve_name(name)
    except (ImportError, AttributeError):
        return None
