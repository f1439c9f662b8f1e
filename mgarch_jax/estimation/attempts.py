"""The runs of the solver that a stage's guesses, and any starts that it is given, call for."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from mgarch_jax.core import trees
from mgarch_jax.core.space import Chart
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


def lay_out(
    chart: Callable[..., Chart],
    blank: Chart,
    guesses: list[Guess],
    restarts: Params | None,
    given: Params,
    is_given: Bool[Array, " W"],
    effort: Array,
) -> tuple[Attempts, Float[Array, "R P"]]:
    """`given` and `restarts` are stacked parameters, whose gaps the first guess fills.

    Also returns the global search's starts: the spare guesses and then the restarts, each NaN
    wherever it does not differ from the first guess.
    """
    dtype, is_warm = jax.tree.leaves(blank.params)[0].dtype, is_given.any()
    guesses = [guesses[0]._replace(always=True), *sorted(guesses[1:], key=lambda g: not g.always)]
    varied = {} if restarts is None else trees.leaves_by_path(restarts)
    count = len(next(iter(varied.values()))) if varied else 0

    def column(at: Tree, guessed: Array, wanted: Array) -> Array:
        path = tuple(step.key if hasattr(step, "key") else step.idx for step in at)
        further = jnp.asarray(varied.get(path, guessed[:1]), dtype)
        # A subclass may inherit restarts for a parameter that it has given another shape.
        if further.shape[1:] not in ((), guessed.shape[1:]):
            further = guessed[:1]
        further = further.reshape(*further.shape, *[1] * (guessed.ndim - further.ndim))
        further = jnp.broadcast_to(further, (count, *guessed.shape[1:]))
        return jnp.concatenate(
            [jnp.where(jnp.isnan(wanted), guessed[:1], wanted), guessed, further]
        )

    guessed = _stacked(blank.params, [guess.params for guess in guesses], np.nan, dtype)
    starts = jax.vmap(lambda values: flatten(chart(values=values).coordinates))(
        jax.tree.map_with_path(column, guessed, given)
    )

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
    further = starts[warm + sum(guess.always for guess in guesses) :]
    return attempts, jnp.where(further == starts[warm][None], jnp.nan, further)
