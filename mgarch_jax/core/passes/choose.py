"""The one table that says which pass runs.

| Work | When | Pass |
|---|---|---|
| A method over all rows | a subclass changed what it is built on | the plain one, by `keep_twins` |
| The solver's sums | a wide batch, up to 10 parameters | `wide.forward` |
| | a wide batch, more parameters | `wide.reverse` |
| | otherwise, or a large state | the stage's rows |
| A loop over rows | a wide batch | spelt out and unrolled |
| | a narrow one on an accelerator | logarithmic depth |
| | a CPU | in sequence |
"""

from collections.abc import Callable, Mapping
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from mgarch_jax.core import device
from mgarch_jax.core.passes import spelt_scan, wide
from mgarch_jax.core.passes.plain import Recurrence
from mgarch_jax.core.types import Tree

# With fewer members, a pass's hundreds of launches cost more than the logarithmic scan's bytes.
WIDE_FROM = 128
# Forward mode's arithmetic grows with the parameters, and reverse mode's is about three values'.
_MOST_FORWARD = 10
# Beyond this, one member's row keeps a device busy by itself.
_LARGEST_STATE = 64


def is_wide() -> bool:
    return device.lanes() >= WIDE_FROM


def is_logarithmic() -> bool:
    return device.is_accelerator() and not is_wide()


def scan(step: spelt_scan.Step, coefs: Tree, state: Tree, rows: Tree) -> tuple[Tree, Tree]:
    """Run `state, output = step(coefs, state, row)`."""
    if is_wide():
        return spelt_scan.scan(step, coefs, state, rows, is_final=False)
    return lax.scan(partial(step, coefs), state, rows)


def sums(
    recurrence: Callable[[], Recurrence | None], size: int
) -> Callable[[wide.Likelihood, wide.Coordinates], wide.Sums] | None:
    """The wide pass for a likelihood in `size` parameters, or None to add up its rows."""
    if not is_wide():
        return None

    def moving() -> Tree:
        found = recurrence()
        return found and found.moving

    shapes = jax.eval_shape(moving)
    if shapes is None or sum(leaf.size for leaf in jax.tree.leaves(shapes[1])) > _LARGEST_STATE:
        return None
    if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(shapes)):
        return None
    return wide.forward if size <= _MOST_FORWARD else wide.reverse


def keep_twins(cls: type, plain: type, built_on: Mapping[str, tuple[str, ...]]) -> None:
    """Give `cls` the `plain` form of each method that was written before a part it is `built_on`.

    Such a method may spell out the part that its own class had, and would ignore the new one.
    """

    def written_in(name: str) -> type:
        return next(base for base in cls.__mro__ if name in vars(base))

    def is_replaced(part: str, since: type) -> bool:
        was = getattr(since, part, None)
        is_newer = cls.__mro__.index(written_in(part)) < cls.__mro__.index(since)
        return is_newer and was is not None and not getattr(was, "__isabstractmethod__", False)

    for name, parts in built_on.items():
        usual = getattr(plain, name)
        if getattr(cls, name) is not usual and any(
            is_replaced(at, written_in(name)) for at in parts
        ):
            setattr(cls, name, usual)
