"""`posterior`, and its result."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from mgarch_jax.analysis.tail_sample import TailSample
from mgarch_jax.compiling.waiting import waiting_for
from mgarch_jax.core import limits, trees
from mgarch_jax.core.errors import InputError, check_count, check_flag, check_probability
from mgarch_jax.core.types import Params, Tree
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.data.alerts import ConvergenceWarning, silencing, warn
from mgarch_jax.data.arguments import Missing
from mgarch_jax.data.marks import Returns
from mgarch_jax.estimation.status import Status
from mgarch_jax.fitted import forecasts, host, padding, value_at_risk
from mgarch_jax.fitted.fit import Fit, record_in
from mgarch_jax.fitted.fitting import fit
from mgarch_jax.fitted.forecasts import LabelledForecast
from mgarch_jax.fitted.named_values import given_values
from mgarch_jax.fitted.record import Record, distinct_values
from mgarch_jax.fitted.reports.labels import describe
from mgarch_jax.models.model import Model, as_model
from mgarch_jax.posteriors import predictive, sampling
from mgarch_jax.posteriors.sampling import Chains, Effort
from mgarch_jax.pure.arguments import Observations
from mgarch_jax.pure.bijectors import bijector_for
from mgarch_jax.pure.criteria import parameter_shapes, snapshot

# The limits of Vehtari et al. (2021).
_LARGEST_R_HAT, _FEWEST_EFFECTIVE_PER_CHAIN = 1.01, 100
# Beyond this the chains disagree so plainly that the draws say nothing of the future.
_USELESS_R_HAT = 1.1
_FORECAST_PATHS, _RISK_PATHS, _FEWEST_IN_TAIL = 20_000, 400_000, 10


def _unpadded(record: Record) -> Observations:
    """A sampler makes so many passes that padding would cost more than a compilation."""
    y, x = record.data.values, record.x.values
    seen = padding.observe(y, x, length=len(y), has_gaps=record.data.has_gaps)
    return Observations(seen.y, seen.x, None, None, seen.observed)


class Posterior:
    """Draws from a posterior, with their diagnostics. Printing it shows the summary."""

    def __init__(self, start: Fit, chains: Chains) -> None:
        self._start, self._record, self._chains = start, record_in(start), chains
        self._names = [name for _, name in self._record.labels(False)]
        self._values = distinct_values(self._record.plan, chains.params, False)

    @property
    def fit(self) -> Fit:
        """The maximum-likelihood fit that the chains started from."""
        return self._start

    @property
    def params(self) -> Params:
        """The draws of all chains, as parameters with a leading axis, for `jax.vmap`."""
        count = self._chains.steps.size
        return jax.tree.map(lambda v: v.reshape(count, *v.shape[2:]).copy(), self._chains.params)

    @property
    def draws(self) -> pd.DataFrame:
        """A row for each chain and draw, and a column for each entry of the parameters."""
        sizes = [range(size) for size in self._values.shape[:2]]
        index = pd.MultiIndex.from_product(sizes, names=["chain", "draw"])
        return pd.DataFrame(self._values.reshape(len(index), -1).copy(), index, self._names)

    @property
    def divergences(self) -> int:
        """How many trajectories diverged after the warm-up. Any may bias the draws."""
        return int(self._chains.is_divergent.sum())

    @cached_property
    def _mixing(self) -> pd.DataFrame:
        with host.float64():
            found = host.to_numpy(sampling.mixing(self._values, sampling.blackjax().__version__))
        columns = np.reshape(found, (3, -1))
        table = pd.DataFrame(columns.T, self._names, ["r_hat", "ess_bulk", "ess_tail"])
        table[self._is_fixed] = np.nan
        return table

    @property
    def _is_fixed(self) -> np.ndarray:
        plan, flat = self._record.plan, self._record.plan.flat(self._record.fixed, np.float64)
        held = distinct_values(plan, trees.rebuild(plan.template, plan.unflat(flat)), False)
        return ~np.isnan(held) | (self._values == self._record.estimates(False)).all((0, 1))

    @cached_property
    def problems(self) -> list[str]:
        """A sentence for each diagnostic that is bad."""
        mixing, found = self._mixing[~self._is_fixed], []
        r_hat = mixing["r_hat"].fillna(np.inf)
        sizes = mixing[["ess_bulk", "ess_tail"]].fillna(0).min(axis=1)
        if r_hat.max() > _LARGEST_R_HAT:
            found.append(
                f"The chains disagree: R-hat is {r_hat.max():.3f} for {r_hat.idxmax()}. Ask for "
                "more warmup and draws, or a smaller model."
            )
        if sizes.min() < _FEWEST_EFFECTIVE_PER_CHAIN * len(self._values):
            found.append(
                f"There are only {sizes.min():.0f} effective draws of {sizes.idxmin()}. Ask for "
                "more draws."
            )
        if self.divergences:
            found.append(
                f"{self.divergences} of {self._chains.steps.size} trajectories diverged, which may "
                "bias the draws. Try acceptance=0.99, or a tighter prior."
            )
        return found

    @property
    def converged(self) -> bool:
        """Whether there are no `problems`."""
        return not self.problems

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each entry's mean, spread and central interval, with its R-hat and effective sizes."""
        check_probability("level", level)
        draws = self.draws
        lower, median, upper = np.quantile(draws, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
        moments = {"mean": draws.mean().to_numpy(), "std": draws.std().to_numpy()}
        table = pd.DataFrame({**moments, "lower": lower, "median": median, "upper": upper})
        table = pd.concat([table, self._mixing.reset_index(drop=True)], axis=1)
        table.attrs["divergences"] = self.divergences
        return table.set_axis(pd.Index(self._names, name="parameter"))

    def to_arviz(self) -> Any:
        """The draws and the sampler's statistics, in ArviZ's container. It needs `arviz`."""
        import arviz

        chains = self._chains
        groups: Any = {
            "posterior": dict(zip(self._names, np.moveaxis(self._values, -1, 0), strict=True)),
            "sample_stats": {
                "lp": chains.log_density,
                "diverging": chains.is_divergent,
                "n_steps": chains.steps,
                "acceptance_rate": chains.acceptance,
                "energy": chains.energy,
            },
        }
        is_old = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if is_old else arviz.from_dict(groups)

    @cached_property
    def _states(self) -> Tree:
        with host.float64():
            model, seen = self._record.plan.model, _unpadded(self._record)
            return host.to_numpy(predictive.last_states(model, self.params, seen))

    def _ahead(self, horizon: int, paths: int, x_future: Any, key: Any, force: bool) -> Tree:
        """What both of `predictive`'s programs take. Call it under `host.float64`."""
        check_count("horizon", horizon, 1)
        check_count("paths", paths, 2)
        check_flag("force", force)
        if not force and not (self._mixing["r_hat"][~self._is_fixed] < _USELESS_R_HAT).all():
            raise InputError(f"{self.problems[0]} To use the draws anyway, pass force=True.")
        x = forecasts.future_rows(self._record, "x_future", x_future, horizon)
        key = host.fixed_key() if key is None else host.as_key(key)
        each = -(-paths // self._chains.steps.size)
        return self._record.plan.model, self.params, self._states, x, key, each

    def forecast(
        self,
        horizon: int = 1,
        *,
        x_future: Any = None,
        key: Any = None,
        paths: int = _FORECAST_PATHS,
        level: float = 0.95,
        force: bool = False,
    ) -> LabelledForecast:
        """Forecasts from the last row, with intervals that carry the parameters' uncertainty.

        The `paths` are shared among the draws. With no `key` they are the same each time.
        """
        check_probability("level", level)
        with host.float64():
            given = self._ahead(horizon, paths, x_future, key, force)
            forecasts.check_paths(self._record, horizon, paths)
            found = host.to_numpy(predictive.forecast(*given, level))
        forecasts.warn_if_indefinite("forecast", found.covariance)
        note = "It is the mean over the posterior."
        return LabelledForecast(found, self._record.data, "simulation", False, note)

    def risk(
        self,
        weights: Any = None,
        *,
        horizon: int = 1,
        level: float = 0.99,
        key: Any = None,
        paths: int = _RISK_PATHS,
        x_future: Any = None,
        force: bool = False,
        returns: Returns | None = None,
    ) -> pd.DataFrame:
        """As `Fit.risk`, under the predictive law. `paths` and `key` are as in `forecast`."""
        check_probability("level", level)
        check_count("paths", paths, round(_FEWEST_IN_TAIL / (1 - level)))
        with host.float64():
            given = self._ahead(horizon, paths, x_future, key, force)
            book = value_at_risk.book_of(weights, self._record.data, returns, horizon)
            limits.check_result("The simulation", 3 * horizon * paths, "Ask for fewer paths.")
            outcomes = np.asarray(predictive.profits(*given, book))
        if np.isnan(outcomes).any():
            raise InputError(
                "On some simulated paths the covariance is not positive definite, so the risk is "
                "not defined. Use fewer steps, or another model."
            )
        sample = TailSample(1 - level, book.compounds, book.is_unbounded)
        sample.add(outcomes)
        (mean, spread), (quantile, shortfall, errors) = sample.moments, sample.tail()
        columns = {"mean": mean, "volatility": spread, "value_at_risk": -quantile}
        steps = pd.RangeIndex(1, horizon + 1, name="step")
        table = pd.DataFrame({**columns, "expected_shortfall": -shortfall}, steps)
        table.columns.name = f"posterior: {'sum' if weights is None else 'P&L'}"
        table.attrs.update(
            method=f"posterior, {sample.count:,} paths, standard error {errors.max():.1%}",
            of=value_at_risk.subject(weights, self._record.data, returns),
        )
        return table

    def __str__(self) -> str:
        digits = {
            "r_hat": "{:.3f}".format,
            "ess_bulk": "{:.0f}".format,
            "ess_tail": "{:.0f}".format,
        }
        table = self.summary().to_string(float_format="{:.4g}".format, formatters=digits, na_rep="")
        notes = [f"WARNING: {problem}" for problem in self.problems]
        if targets := {str(path[-1]): None for path in self._record.plan.target_layouts}:
            notes.append(f"Sample moments are taken as known: {', '.join(targets)}.")
        return "\n".join([repr(self)[1:-1], table, *notes])

    def __repr__(self) -> str:
        chains, draws = self._values.shape[:2]
        return (
            f"<Posterior of {describe(self._record.plan.model.volatility)}: {chains} chains of "
            f"{draws} draws, {self.divergences} divergences>"
        )


def _centre(record: Record, start: Any) -> Params:
    plan = record.plan
    given = plan.flat(given_values("start", plan, start, record.data, record.x), np.float64)
    merged = np.where(np.isnan(given), plan.flat(record.params, np.float64), given)
    return trees.merge(record.params, trees.rebuild(plan.template, plan.unflat(merged)))


def posterior(
    model: Model | Volatility,
    data: Any,
    key: Any,
    *,
    prior: Callable[[Params], Any] | None = None,
    x: Any = None,
    fixed: Any = None,
    start: Any = None,
    draws: int = 1000,
    warmup: int = 300,
    chains: int = 4,
    acceptance: float = 0.85,
    missing: Missing = "raise",
    returns: Returns | None = None,
    allow_levels: bool = False,
    allow_holes: bool = False,
) -> Posterior:
    """Sample the posterior by NUTS, started and preconditioned from the joint fit.

    `prior(params)` is a log density of the parameters, within the model's constraints; it is flat
    in any that it does not read. The default is weak, proper and free of units. `start` replaces
    some of the fit's values, if the prior rules them out.

    Each of the `chains` adapts for `warmup` steps and then keeps `draws`. A higher target for the
    `acceptance` rate takes smaller steps. It warns if the diagnostics are bad. It needs the extra
    `posterior`.
    """
    for name, count, least in (("draws", draws, 10), ("warmup", warmup, 50), ("chains", chains, 1)):
        check_count(name, count, least)
    check_probability("acceptance", acceptance)
    if prior is not None and not callable(prior):
        raise InputError(f"prior must be a function that gives a log density, not {prior!r}.")
    model, version = as_model(model), sampling.blackjax().__version__
    if "qmle" not in model.volatility.methods:
        raise InputError(
            f"A posterior needs a joint likelihood, and {describe(model.volatility)} is fitted "
            'only in stages. Use a model that takes method="qmle".'
        )
    with host.float64():
        keys = jax.random.split(host.as_key(key), chains)
    options: Any = {"allow_levels": allow_levels, "allow_holes": allow_holes, "returns": returns}
    # The fit is only a start, and a prior may settle what the likelihood cannot.
    with silencing(ConvergenceWarning):
        fitted = fit(model, data, "qmle", x, fixed, missing=missing, **options)
    record, effort = record_in(fitted), Effort(warmup, draws, float(acceptance), version)
    if not record.is_usable or record.status == Status.COLLAPSED:
        raise InputError(f"Cannot sample, since {record.status.message}.")
    size = sum(leaf.size for leaf in jax.tree.leaves(record.plan.template))
    limits.check_result("The draws", chains * draws * size, "Ask for fewer.")
    with record.computing(), waiting_for("sampling"):
        shapes = parameter_shapes(record.plan, np.float64)
        traced = None if prior is None else snapshot("prior", prior, (), shapes)
        bijector = bijector_for(record.plan, _unpadded(record), record.fixed, False)
        frame, height = sampling.frame_at(bijector, traced, _centre(record, start))
        if not np.isfinite(height):
            raise InputError(
                "The posterior has no density at the fit, where the chains start. If prior rules "
                "that point out, give start=, with values that it allows."
            )
        found = Posterior(fitted, sampling.sample(bijector, traced, frame, keys, effort))
    if found.problems:
        warn(" ".join(found.problems), ConvergenceWarning)
    return found
