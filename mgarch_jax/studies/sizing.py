"""How many members of a batch make a call, and how many of those an accelerator runs at once."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from mgarch_jax.core import device
from mgarch_jax.core.passes.choose import WIDE_FROM
from mgarch_jax.estimation.plan import Plan
from mgarch_jax.fitted.padding import cpu_stack

# A launch's time in a row's numbers, times the mean member's share of the slowest one's steps.
NUMBERS_PER_LAUNCH = 150_000
# Of the device's memory, for a call's members and again for its lanes.
_MEMORY_SHARE = 0.4
_BYTES_IF_UNKNOWN = 2**32


class Footprint(NamedTuple):
    """Roughly, one member's numbers: in a call, in a lane, and for its standard errors."""

    rows: int
    member: int
    lane: int
    errors: int
    cpu_stack: int

    @staticmethod
    def of(plans: Sequence[Plan], rows: int) -> "Footprint":
        n = plans[0].n
        stages = [(block.size, plan.row_width(block)) for plan in plans for block in plan.blocks]
        scores = max(plan.length for plan in plans)
        return Footprint(
            rows=rows,
            member=rows * 6 * (n + min(n, 32) ** 2),
            lane=rows * max(8 * width + 4 * size for size, width in stages),
            errors=rows * (8 * scores + 10 * max(size * width for size, width in stages)),
            cpu_stack=cpu_stack(plans, rows),
        )

    def lanes_for(self, members: int) -> int:
        """More lanes share each launch, but more of them then wait for the slowest member."""
        best = math.isqrt(members * NUMBERS_PER_LAUNCH * self.rows // self.lane)
        return min(max(best, WIDE_FROM), members)

    def per_cpu_call(self, most: int) -> int:
        return min(self.cpu_stack, most)


def affordable(numbers: int) -> int:
    """How many things of that size the default device has room for."""
    room = _MEMORY_SHARE * (device.memory_bytes() or _BYTES_IF_UNKNOWN)
    return max(int(room // (8 * numbers)), 1)


def rounded_up(count: int) -> int:
    """To one of eight sizes for each doubling, so that similar batches share a compilation."""
    step = 2 ** max(count.bit_length() - 4, 0)
    return math.ceil(count / step) * step


def even_share(count: int, most: int) -> int:
    """The size of the fewest equal parts of no more than `most`."""
    return math.ceil(count / math.ceil(count / most))
