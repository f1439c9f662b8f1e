"""The stage that estimates all of a model at once: QMLE."""

import equinox as eqx
from jaxtyping import Array

from mgarch_jax.core.data import Data, Scale
from mgarch_jax.core.linalg import invert
from mgarch_jax.core.process import Process, residual_sample
from mgarch_jax.core.space import Space
from mgarch_jax.core.stage import Conditional, Guess, Phase, Stage
from mgarch_jax.core.trees import merge
from mgarch_jax.core.types import Matrix, Params, Rows, Scalar
from mgarch_jax.models.model import Model

# An optimum on the constraint gives up this much log-likelihood to stay strictly inside it.
_BARRIER_WEIGHT = 1e-4
# A model with a `slack` approaches it in steps, as interior-point methods do.
BARRIER_PHASES = (Phase(1.0), Phase(1e-2))


def with_barrier(rows: Rows, slack: Matrix | None, weights: Rows, ease: Scalar) -> Rows:
    """Add the logarithmic barrier that keeps `slack` positive definite."""
    if slack is None:
        return rows
    return rows + (_BARRIER_WEIGHT + ease) * invert(slack)[1] / weights.sum()


class Joint(Stage):
    """The full likelihood in every declared parameter, with targets profiled."""

    model: Model = eqx.field(static=True)

    def locate(self, entries: Params, member: int) -> Params:
        return entries

    def declare(self, space: Space, scale: Scale, member: Array) -> None:
        self.model.declare(space, scale)

    def guesses(self, inputs: tuple[Params, Data]) -> list[Guess]:
        model, (_, data) = self.model, inputs
        shared = {"mean": model.mean.guess(data), "dist": model.dist.guess(data.y.shape[1])}
        sample = residual_sample(model.mean, shared["mean"], data, model.init, model.parallel)
        return [guess.under("volatility", **shared) for guess in model.volatility.guesses(sample)]

    def loglik(self, own: Params, inputs: tuple[Params, Data], ease: Scalar) -> Rows:
        process = self._bind(own, inputs)
        state, data = process.start(inputs[1])
        slack = self.model.volatility.slack(process.coefs)
        return with_barrier(process.loglik(state, data), slack, data.weights, ease)

    def conditional(self, own: Params, inputs: tuple[Params, Data]) -> Conditional:
        process = self._bind(own, inputs)
        return process.conditional(*process.start(inputs[1]))

    def _bind(self, own: Params, inputs: tuple[Params, Data]) -> Process:
        given, data = inputs
        params = self.model.with_targets(merge(given, own), data)
        return self.model.bind(params, data.y.dtype)
