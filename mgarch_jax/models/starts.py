"""Starting values that the families share."""

from collections.abc import Callable, Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from mgarch_jax.core.stage import Guess, Phase
from mgarch_jax.core.trees import merge, stack
from mgarch_jax.core.types import Params, Tree

# Sums of the shock and of the memory coefficients: typical of daily returns, then alternatives.
STARTS = ((0.06, 0.925), (0.2, 0.5), (0.02, 0.97))
# Where the other optima of short samples lie: a variance that only drifts, and short memories.
RESTARTS = ((1e-6, 0.999), (0.12, 0.18), (0.3, 0.3))


def over_lags(total: float, count: int, decay: float = 0.25) -> np.ndarray:
    """Split a total over lags, in shares that fall by `decay`."""
    shares = decay ** np.arange(count, dtype=float)
    return total * shares / shares.sum() if count else shares


def lag_guesses(
    build: Callable[[np.ndarray, np.ndarray], Params],
    lags: tuple[int, int],
    ranks: tuple[Mapping[str, int], Mapping[str, int]],
    starts: tuple[tuple[float, float], ...] = STARTS,
    opening: tuple[Phase, ...] = (),
) -> list[Guess]:
    """Guesses for a model with `p` shock and `q` memory lags, from `build(shock, memory)`.

    A higher-order model also grows from its (1, 1) form a lag at a time, shocks first and memory
    first, so that it does not end below the models that it nests. `ranks` names the parameters
    that lead with each kind of lag, with their numbers of axes. The `opening` phases come first.
    """
    p, q = lags
    if not q:
        starts = ((0.3, 0.0), (0.7, 0.0))

    def guess(
        sums: tuple[float, float], decay: float, phases: tuple[Phase, ...], always: bool
    ) -> Guess:
        return Guess(
            build(over_lags(sums[0], p, decay), over_lags(sums[1], q, decay)), always, phases
        )

    def up_to(order: tuple[int, int], phase: Phase) -> Phase:
        hold = dict(phase.hold or {})
        for count, kept, names in zip(lags, order, ranks, strict=True):
            for name, rank in names.items():
                beyond = (np.arange(count) >= kept).reshape(count, *[1] * (rank - 1))
                hold[name] = beyond | hold.get(name, False)
        return phase._replace(hold=hold)

    guesses = [guess(sums, 0.25, opening, False) for sums in starts]
    shocks_first = [(i, 1) for i in range(1, p + 1)] + [(p, j) for j in range(2, q + 1)]
    memory_first = [(1, j) for j in range(1, q + 1)] + [(i, q) for i in range(2, p + 1)]
    for route in dict.fromkeys(tuple(route[:-1]) for route in (shocks_first, memory_first)):
        if route and q:
            phases = [up_to((1, 1), phase) for phase in opening] + [
                up_to(at, Phase()) for at in route
            ]
            guesses.append(guess(starts[0], 0.0, tuple(phases), True))
    return guesses


def lag_restarts(
    build: Callable[[np.ndarray, np.ndarray], Params],
    lags: tuple[int, int],
    starts: tuple[tuple[float, float], ...] = RESTARTS,
) -> Params:
    """Stacked restarts, from the `build` of `lag_guesses`. Several lags also lean to the last."""
    decays = (0.25, 8.0) if max(lags) > 1 else (0.25,)
    built = [
        build(over_lags(shock, lags[0], decay), over_lags(memory, lags[1], decay))
        for decay in decays
        for shock, memory in (starts if decay < 1 else (STARTS[0], *starts))
    ]
    return jax.tree.map(lambda *leaves: stack(leaves), *built)


def in_turn(*stacks: Params | None) -> Params | None:
    """Stacks of restarts for different parameters, one after the other."""
    present = [found for found in stacks if found and jax.tree.leaves(found)]
    counts = [len(jax.tree.leaves(found)[0]) for found in present]
    joined: Params = {}
    for at, found in enumerate(present):
        ends = sum(counts[:at]), sum(counts[at + 1 :])
        joined = merge(joined, jax.tree.map(partial(_padded, ends), found))
    return joined or None


def _padded(ends: tuple[int, int], stack: Tree) -> Tree:
    pad = jnp.pad if isinstance(stack, jax.Array) else np.pad
    return (
        pad(stack, [ends, *[(0, 0)] * (stack.ndim - 1)], constant_values=np.nan)
        if any(ends)
        else stack
    )


def crossed(first: Params | None, second: Params | None) -> Params | None:
    """Two stacks in turn, and then each start of the first with one of the second."""
    if first is None or second is None:
        return first or second
    count, others = (len(jax.tree.leaves(found)[0]) for found in (first, second))
    partners = jax.tree.map(lambda leaf: leaf[(np.arange(count) + 1) % others], second)
    both = in_turn(first, second), merge(first, partners)
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *both)
