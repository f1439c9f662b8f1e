"""The runs of the solver that a stage's guesses, and any starts that it is given, call for."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from mgarch_jax.core import trees
from mgarch_jax.core.constraints.space import Chart
from mgarch_jax.core.stage import Guess, Phase
from mgarch_jax.core.types import Params, Tree
from mgarch_jax.estimation.plan import flatten


class Effort(IntEnum):
    """How far to look beyond the given starts."""

    STAY = 0
    LOCAL = 1
    GLOBAL_WHERE_UNSTARTED = 2
    GLOBAL = 3


class Request(NamedTuple):
    """Starts as rows of `Plan.flat` values, and an `Effort`. As data, they share a compilation."""

    starts: Float[Array, "W L"]
    effort: Int[Array, ""]

    def is_global(self, is_unstarted: Array) -> Bool[Array, ""]:
        return self.effort + jnp.where(is_unstarted, 1, 0) >= Effort.GLOBAL.value


class Attempts(NamedTuple):
    """One row for each run of the solver that may be needed, in order.

    A row that `resumes` carries on from the one before. A `fallback` is for when the best result
    so far is in doubt.
    """

    start: Float[Array, "A P"]
    ease: Float[Array, " A"]
    held: Bool[Array, "A P"]
    resumes: Bool[Array, " A"]
    is_final: Bool[Array, " A"]
    required: Bool[Array, " A"]
    fallback: Bool[Array, " A"]


def _stacked(like: Params, parts: list[Params], default: float | bool, dtype: DTypeLike) -> Params:
    """Partial parameters in the shapes of `like`, on a leading axis."""
    named = [trees.leaves_by_path(part) for part in parts]

    def fill(path: trees.Path, leaf: Array) -> Tree:
        values = [part.get(path, default) for part in named]
        # What is known while tracing stays out of the program.
        xp = jnp if any(isinstance(value, jax.Array) for value in values) else np
        return xp.stack([xp.broadcast_to(xp.asarray(v, dtype), leaf.shape) for v in values])

    return trees.rebuild(like, {p: fill(p, leaf) for p, leaf in trees.leaves_by_path(like).items()})


def _usable(like: Params, restarts: Params | None) -> dict[trees.Path, Array]:
    """The restarts by path, in full shape."""
    shapes, found = trees.leaves_by_path(like), {}
    for path, stack in trees.leaves_by_path(restarts or {}).items():
        # A subclass may inherit restarts for a parameter that it lacks, or shapes otherwise.
        if path in shapes and stack.shape[1:] in ((), shapes[path].shape):
            stack = jnp.asarray(stack, shapes[path].dtype)
            stack = lax.expand_dims(stack, range(stack.ndim, 1 + shapes[path].ndim))
            found[path] = jnp.broadcast_to(stack, (len(stack), *shapes[path].shape))
    return found


def lay_out(
    chart: Callable[..., Chart],
    blank: Chart,
    guesses: list[Guess],
    restarts: Params | None,
    given: Params,
    is_given: Bool[Array, " W"],
    effort: Array,
) -> tuple[Attempts, Float[Array, "R P"]]:
    """`given` holds stacked starts, whose gaps the first guess fills.

    Also returns the global search's starts: the spare guesses and then the restarts. They are NaN
    for each parameter that is to start from the best optimum.
    """
    dtype, is_warm = jax.tree.leaves(blank.params)[0].dtype, is_given.any()
    guesses = [guesses[0]._replace(always=True), *sorted(guesses[1:], key=lambda g: not g.always)]
    guessed = _stacked(blank.params, [guess.params for guess in guesses], np.nan, dtype)
    varied, spares = _usable(blank.params, restarts), sum(not guess.always for guess in guesses)
    count = max(map(len, varied.values()), default=0)
    wanted, coordinates = trees.leaves_by_path(given), trees.leaves_by_path(blank.coordinates)
    values, masks = {}, {}
    for path, column in trees.leaves_by_path(guessed).items():
        further = varied.get(path, np.full((count, *column.shape[1:]), np.nan, dtype))
        stack = jnp.concatenate([wanted[path], column, further])
        values[path] = jnp.where(jnp.isnan(stack), column[:1], stack)
        is_named = ~jnp.isnan(further).all(tuple(range(1, further.ndim)))
        is_named = jnp.append(np.full(spares, path[0] not in ("mean", "dist")), is_named)
        masks[path] = jnp.broadcast_to(is_named[:, None], (spares + count, coordinates[path].size))
    starts = jax.vmap(lambda values: flatten(chart(values=values).coordinates))(
        trees.rebuild(blank.params, values)
    )
    names = jnp.concatenate(jax.tree.leaves(trees.rebuild(blank.params, masks)), axis=1)

    warm = len(is_given)
    runs = [(row, 0, Phase(), True) for row in range(warm)]
    runs += [
        (warm + number, step, phase, step == len(guess.phases))
        for number, guess in enumerate(guesses)
        for step, phase in enumerate((*guess.phases, Phase()))
    ]
    sources, steps, phases, is_final = zip(*runs, strict=True)
    held = jnp.broadcast_to(flatten(blank.held), (len(runs), starts.shape[1]))
    if any(phase.hold for phase in phases):
        holds = _stacked(blank.params, [phase.hold or {} for phase in phases], False, bool)
        held = jax.vmap(lambda hold: flatten(chart(hold=hold).held))(holds)
    resumes = np.array(steps) > 0
    opens = ~resumes[warm:]
    always = opens & [guesses[source - warm].always for source in sources[warm:]]
    # After a warm start the guesses are only a fallback, unless the search is global.
    is_guessing = ~is_warm | (effort == Effort.GLOBAL.value)
    attempts = Attempts(
        start=starts[np.array(sources)],
        ease=jnp.array([phase.ease for phase in phases], dtype),
        held=held,
        resumes=jnp.array(resumes),
        is_final=jnp.array(is_final),
        required=jnp.concatenate([is_given, always & is_guessing]),
        fallback=(effort != Effort.STAY.value) & np.pad(opens, (warm, 0)),
    )
    return attempts, jnp.where(names, starts[len(starts) - len(names) :], jnp.nan)
