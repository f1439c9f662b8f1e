"""The sup-LM test of constant betas. `fitted.inference.constant_betas` has its twin."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from mgarch_jax.core import trees
from mgarch_jax.core.errors import InputError, check_count
from mgarch_jax.core.kernels.linalg import matvec
from mgarch_jax.estimation.criterion import check_likelihood
from mgarch_jax.estimation.plan import plan_for
from mgarch_jax.fitted import host
from mgarch_jax.fitted.inference.constant_betas import _MEMORIES, _remembered
from mgarch_jax.statistics.laws import Verdict
from mgarch_jax.statistics.member import Member, Statistic
from mgarch_jax.statistics.residuals import basis, masked

_MULTIPLIER_DRAWS = 1999
_RESPONSES = ("tau", "s_plus", "s_minus")


def _under_the_null(member: Member) -> tuple[Member, Array]:
    """The fit with constant betas, and whether it converged."""
    free, model = member.plan, member.plan.model
    constant = replace(model.volatility, beta="constant", beta_lags=(1, 1))  # type: ignore[call-arg]
    plan = plan_for(replace(model, volatility=constant), free.method, free.n, free.k)
    fixed = trees.rebuild(plan.template, trees.leaves_by_path(member.fixed))
    found = member.refitted(plan, fixed)
    return Member(plan, found.params, member.seen, fixed), found.converged


def _largest_lm(bases: Float[Array, "M T P"], df: Array) -> Verdict:
    """With Hansen's (1996) p-value.

    Given the data, the multipliers' sums are normal with the bases' products for covariance. So
    they are drawn directly, in numbers that do not grow with the rows.
    """
    joined = jnp.concatenate(bases, axis=1)
    values, vectors = jnp.linalg.eigh(joined.T @ joined)
    noise = jax.random.normal(host.fixed_key(), (_MULTIPLIER_DRAWS, len(values)), values.dtype)
    draws = noise @ ((vectors * jnp.sqrt(jnp.maximum(values, 0))[None]) @ vectors.T)
    sums = jnp.vstack([joined.sum(0), draws]).reshape(len(draws) + 1, len(bases), -1)
    largest = (sums**2).sum(2).max(1)
    p_value = (largest >= largest[0]).mean(dtype=values.dtype)
    return Verdict(largest[0], df.astype(values.dtype), p_value)


def check_betas(member: Member, series: int | None) -> None:
    plan = member.plan
    check_likelihood(member.fixed, "The test of constant betas")
    if ("volatility", "tau") not in plan.layouts:
        raise InputError("The test of constant betas needs a CholeskyGARCH whose betas move.")
    if series is not None and series >= plan.n:
        raise InputError(f"series={series} counts from 0, and there are {plan.n}.")


def constant_betas_of(member: Member, series: int | None) -> Verdict:
    plan, held = member.plan, trees.leaves_by_path(member.fixed)
    null, converged = _under_the_null(member)
    e, parts = null.path("residuals"), null.path("components")
    g, beta = parts["factor_variance"], parts["beta"]
    v, spread = e - matvec(beta, e), jnp.sqrt(g)
    paths = [at for name in _RESPONSES if (at := ("volatility", name)) in plan.layouts]

    def scores(memory: Array) -> tuple[Array, Array]:
        past = _remembered(plan.model.volatility.betas, v, g, beta, memory)  # type: ignore[attr-defined]
        columns = []
        for row in range(1, plan.n) if series is None else [series]:
            x, moves = masked(e / spread[:, row, None], null.is_used), []
            for path in paths:
                driver = past[path[1]][:, row]
                move = driver * lax.expand_dims(x, range(2, driver.ndim))
                if path in held:
                    move = jnp.where(jnp.isnan(held[path][:1, row]), move, 0)
                moves.append(move[:, plan.layouts[path][0, row] >= 0])
            regressors, known = masked(jnp.hstack(moves), null.is_used), basis(x[:, :row])[0]
            columns.append(
                (regressors - known @ (known.T @ regressors)) * (v / spread)[:, row, None]
            )
        return basis(masked(jnp.hstack(columns), null.is_used))

    bases, ranks = lax.map(scores, np.array(_MEMORIES, e.dtype))
    return _largest_lm(bases, ranks[0]).where(converged & (ranks[0] > 0))


def constant_betas(series: int | None = None) -> Statistic:
    """The sup-LM test that a Cholesky GARCH's betas do not move, as in `Fit.constant_betas_test`.

    It is of all the betas, or those of one `series`, counting from 0. The p-value is from 1,999
    draws, which are not those of a `Fit`.
    """
    check_count("series", 1 if series is None else series, 1)
    return Statistic(constant_betas_of, check_betas, (series,))
