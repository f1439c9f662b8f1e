"""The loss of one-step forecasts on rows that the estimate has not seen."""

from dataclasses import replace

import jax.numpy as jnp

from mgarch_jax.analysis.comparison import ELEMENTWISE_LOSSES
from mgarch_jax.core.data import Data
from mgarch_jax.core.errors import InputError, check_choice
from mgarch_jax.core.kernels.linalg import cholesky, diagonal, solve_lower
from mgarch_jax.core.types import Scalar
from mgarch_jax.statistics.member import Member, Statistic


def check_loss(member: Member, kind: str) -> None:
    if member.future is None:
        raise InputError(
            "A forecast's loss needs rows that were held back: hold_back= in a study, or y_future=."
        )


def forecast_loss_of(member: Member, kind: str) -> Scalar:
    assert member.future is not None
    process = member.plan.model.bind(member.params, member.seen.y.dtype)
    first, rows = process.start(member.seen.data)
    last = process.advance(first, rows, len(rows.y) - jnp.argmax(rows.weights[::-1] != 0))
    ahead = process.filter(*process.start(replace(Data.of(*member.future), state=last)))
    e, covariance = ahead.residuals, ahead.covariance
    if kind == "qlike":
        root = cholesky(covariance)
        return (2 * jnp.log(diagonal(root)) + solve_lower(root, e) ** 2).sum(1).mean()
    error = e[:, :, None] * e[:, None, :] - covariance
    error = error / covariance if kind.startswith("h") else error
    return (jnp.abs(error) if kind.endswith("mae") else error**2).mean()


def forecast_loss(kind: str = "qlike") -> Statistic:
    """The mean loss of the one-step covariance forecasts, over the rows that were held back.

    `kind` names the loss, as in `mg.evaluate.loss`. The parameters stay at the estimate.
    """
    check_choice("kind", kind, (*ELEMENTWISE_LOSSES, "qlike"))
    return Statistic(forecast_loss_of, check_loss, (kind,), is_test=False)
