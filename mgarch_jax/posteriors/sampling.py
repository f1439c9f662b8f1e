"""BlackJAX's NUTS, on the posterior in the frame of an estimate."""

from contextvars import copy_context
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from mgarch_jax.compiling import background, stacks
from mgarch_jax.compiling.program import compiled
from mgarch_jax.core import device
from mgarch_jax.core.compat.snapshots import Snapshot
from mgarch_jax.core.types import Params, Tree
from mgarch_jax.estimation.bijection import Free
from mgarch_jax.posteriors.density import Density, Frame
from mgarch_jax.pure.bijectors import Bijector, bijection_of

MOST_DOUBLINGS = 10
# The fit's own curvature counts for this many warm-up draws for each parameter.
_TRUST = 3.0
# A start is a draw from the frame, pulled in by these factors until its density is positive.
_PULLS = 1.0, 0.3, 0.1, 0.01, 0.0


def blackjax() -> Any:
    try:
        import blackjax
    except ImportError:
        raise ImportError('Posteriors need BlackJAX: pip install "mgarch-jax[posterior]"') from None
    return blackjax


class Effort(NamedTuple):
    """The library's `version` is here so that no kept program outlives it."""

    warmup: int
    draws: int
    acceptance: float
    version: str


class Chains(NamedTuple):
    """With leading axes of chains and draws."""

    params: Params
    log_density: Array
    is_divergent: Array
    steps: Array
    acceptance: Array
    energy: Array


@compiled(is_hasty=True)
def frame_at(bijector: Bijector, prior: Snapshot | None, estimate: Params) -> tuple[Frame, Array]:
    """With the log density at its centre."""
    density = Density(bijection_of(bijector), prior)
    frame = density.frame(estimate)
    return frame, density(frame.centre)


def _chain(density: Density, frame: Frame, effort: Effort, key: PRNGKeyArray) -> Chains:
    library, (start_key, warmup_key, key) = blackjax(), jax.random.split(key, 3)

    @jax.jit
    def log_density(z: Free) -> Array:
        return density(frame.at(z))

    draw = jax.random.normal(start_key, frame.centre.shape, frame.centre.dtype)
    starts = jnp.array(_PULLS, draw.dtype)[:, None] * draw[None]
    start = starts[jnp.argmax(jnp.isfinite(lax.map(log_density, starts)))]
    adaptation = library.window_adaptation(
        library.nuts,
        log_density,
        is_mass_matrix_diagonal=False,
        imm_shrinkage_to_previous=_TRUST * len(start),
        initial_step_size=0.5,
        target_acceptance_rate=effort.acceptance,
        adaptation_info_fn=lambda *_: None,
        max_num_doublings=MOST_DOUBLINGS,
    )
    (state, tuned), _ = adaptation.run(warmup_key, start, effort.warmup)
    kernel = library.nuts(log_density, **tuned)

    def one_draw(state: Tree, key: PRNGKeyArray) -> tuple[Tree, Chains]:
        state, info = kernel.step(key, state)
        facts = info.is_divergent, info.num_integration_steps, info.acceptance_rate, info.energy
        params = density.bijection.forward(frame.at(state.position))
        return state, Chains(params, state.logdensity, *facts)

    return lax.scan(one_draw, state, jax.random.split(key, effort.draws))[1]


@compiled("effort")
def _chains(
    bijector: Bijector, prior: Snapshot | None, frame: Frame, keys: PRNGKeyArray, effort: Tree
) -> Chains:
    chain = partial(_chain, Density(bijection_of(bijector), prior), frame, Effort(*effort))
    if len(keys) > 1:
        return jax.vmap(chain)(keys)
    return jax.tree.map(lambda leaf: leaf[None], chain(keys[0]))


def sample(
    bijector: Bijector, prior: Snapshot | None, frame: Frame, keys: PRNGKeyArray, effort: Effort
) -> Chains:
    """A chain for each key: in one batch on an accelerator, and on a CPU in a thread each.

    In a batch, every chain takes as many steps as the one with the longest trajectory.
    """
    place = device.default()

    def run(keys: PRNGKeyArray) -> Chains:
        with jax.enable_x64(True), jax.default_device(place):
            return jax.tree.map(np.asarray, _chains(bijector, prior, frame, keys, tuple(effort)))

    if device.is_accelerator():
        return run(keys)
    with background.noting_interrupts(), background.Pool(min(len(keys), device.cores())) as pool:
        tasks = [pool.submit(copy_context().run, run, keys[at : at + 1]) for at in range(len(keys))]
        try:
            return stacks.joined([task.result() for task in tasks])
        finally:
            for task in tasks:
                task.cancel()


@compiled("version")
def mixing(draws: Array, version: str) -> tuple[Array, Array, Array]:
    """R-hat and the bulk and tail effective sizes (Vehtari et al. 2021), for each last entry."""
    found = blackjax().diagnostics
    return found.rhat(draws), found.ess_bulk(draws), found.ess_tail(draws)
