"""What a statistic is, and the one way to evaluate some on a member of a study or a batch."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any
from uuid import uuid4

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from mgarch_jax.compiling.program import compiled
from mgarch_jax.core.errors import InputError
from mgarch_jax.core.types import Panel, Params, Regressors, Tree
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.estimation import estimate
from mgarch_jax.estimation.estimate import Estimate, Needs
from mgarch_jax.estimation.inference.influence import Kind
from mgarch_jax.estimation.inference.sandwich import Inference
from mgarch_jax.estimation.plan import Plan, plan_for
from mgarch_jax.fitted import programs
from mgarch_jax.fitted.inference.delta import value_names
from mgarch_jax.fitted.reports.labels import entry_labels
from mgarch_jax.models.model import Model, as_model
from mgarch_jax.pure import arguments
from mgarch_jax.pure.arguments import Observations
from mgarch_jax.pure.fitting import check_kind, compiled_inference
from mgarch_jax.statistics.laws import Verdict

Future = tuple[Panel, Regressors]


@dataclass(frozen=True, eq=False)
class Member:
    """An estimate and its sample, inside a trace. Its statistics share what they ask of it.

    `future` holds the rows that were held back. `labels` are those of the entries, targets
    included; by default series and regressors go by position.
    """

    plan: Plan
    params: Params
    seen: Observations
    fixed: Params
    future: Future | None = None
    labels: tuple[str, ...] | None = None
    _inferences: dict[Any, Inference] = field(default_factory=dict, init=False, repr=False)

    @property
    def names(self) -> list[str]:
        if self.labels is not None:
            return list(self.labels)
        series, regressors = list(range(self.plan.n)), [f"x{k}" for k in range(self.plan.k)]
        return [name for _, name in entry_labels(self.plan, series, regressors, True)]

    @property
    def is_used(self) -> Bool[Array, " T"]:
        """For each row of a `path`, whether it is in the likelihood."""
        return self.seen.data.weights[self.plan.model.mean.lags :] != 0

    def path(self, name: str) -> Tree:
        return programs.path(self.plan.model, self.params, self.seen, name)

    def inference(self, kind: Kind, targets: bool = False) -> Inference:
        if (kind, targets) not in self._inferences:
            self._inferences[kind, targets] = self.inference_at(self.params, kind, targets)
        return self._inferences[kind, targets]

    def inference_at(self, params: Params, kind: Kind, targets: bool = False) -> Inference:
        check_kind(self.plan, kind, targets)
        return compiled_inference(self.plan, params, self.seen, self.fixed, kind, targets)

    def reasons_at(self, params: Params) -> Array:
        """Why standard errors would not exist there.

        If the estimate's own sandwich is still to come, one loop has both, and compiles it once.
        """
        if ("robust", False) in self._inferences:
            return self.inference_at(params, "robust").reasons
        both = jax.tree.map(lambda *leaves: jnp.stack(leaves), self.params, params)
        influence, reasons = lax.map(lambda at: self.inference_at(at, "robust"), both)
        self._inferences["robust", False] = Inference(influence[0], reasons[0])
        return reasons[1]

    def refitted(self, plan: Plan, fixed: Params) -> Estimate:
        """Another estimate from the same sample, as `fit` would find it."""
        request = arguments.search_request(plan, {}, None, self.seen.y.dtype)
        needs = Needs(collapse_check=True, derivatives=False, last_pass=True)
        return estimate.run(plan, self.seen.data, request, fixed, None, needs)[0]


@dataclass(frozen=True)
class Own:
    """A user's function. Each is traced afresh, since what it closes over may have changed."""

    function: Callable[..., Tree] = field(compare=False)
    token: str = field(default_factory=lambda: uuid4().hex)


@dataclass(frozen=True)
class Statistic:
    """A pure function `f(model, params, y)`, for `monte_carlo`, `jit` or `vmap`.

    It also takes `x`, `weights`, `observed`, `method` and `fixed` as `mg.estimate` does, and any
    rows that were held back as `y_future` and `x_future`. Rows of zero weight are left out.
    """

    of_member: Callable[..., Tree]
    # It raises if the statistic cannot apply, and reads only the member's shapes.
    check: Callable[..., Any]
    options: tuple[Any, ...]
    is_test: bool = True

    def __call__(
        self,
        model: Model | Volatility,
        params: Tree,
        y: Tree,
        *,
        x: Tree = None,
        weights: Tree = None,
        observed: Tree = None,
        method: str | None = None,
        fixed: Tree = None,
        y_future: Tree = None,
        x_future: Tree = None,
    ) -> Tree:
        model = as_model(model)
        seen = Observations.of(model, y, x, weights, None, observed)
        plan, dtype = plan_for(model, method, *seen.sizes, observed is not None), seen.y.dtype
        params = arguments.parameters(model, params, *seen.sizes, dtype)
        fixed, future = arguments.partial_parameters("fixed", plan, fixed, dtype), None
        if y_future is not None:
            ahead = arguments.as_rows("y_future", y_future, dtype)
            future = ahead, arguments.regressors("x_future", x_future, len(ahead), dtype)
            if tuple(part.shape[1] for part in future) != seen.sizes:
                raise InputError("y_future and x_future need the columns of y and x.")
        return _alone(self, plan, params, seen, fixed, future)


@compiled("statistic", "plan")
def _alone(
    statistic: Statistic,
    plan: Plan,
    params: Params,
    seen: Observations,
    fixed: Params,
    future: Future | None,
) -> Tree:
    return evaluate(statistic, Member(plan, params, seen, fixed, future))


def as_statistics(given: Any) -> dict[str, Statistic | Own]:
    """A user's `statistics=`, each of which can key a compilation."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(
        isinstance(name, str) and callable(function) for name, function in given.items()
    ):
        raise InputError(
            "statistics must be a dict from names to functions f(model, params, y), such as "
            '{"wald": mg.statistics.wald("gamma[1]")}.'
        )
    for name, function in given.items():
        try:
            inspect.signature(function).bind_partial(None, None, None)
        except TypeError:
            raise InputError(
                f"statistics[{name!r}] must take (model, params, y). Call one of mg.statistics "
                "first, as in mg.statistics.portmanteau()."
            ) from None
    return {name: f if isinstance(f, Statistic) else Own(f) for name, f in given.items()}


def takes_padding(statistic: Statistic | Own) -> bool:
    """A function that does not ask for the rows' `weights` must be given only the real rows."""
    return isinstance(statistic, Statistic) or "weights" in _asked_by(statistic)


def _asked_by(statistic: Own) -> list[str]:
    return list(inspect.signature(statistic.function).parameters)[3:]


def evaluate(statistic: Statistic | Own, member: Member) -> Tree:
    """A user's function gets those keywords of `Statistic` that it names."""
    if isinstance(statistic, Statistic):
        statistic.check(member, *statistic.options)
        return statistic.of_member(member, *statistic.options)
    seen, (y_future, x_future) = member.seen, member.future or (None, None)
    offered = {
        "x": seen.x,
        "weights": jnp.ones(len(seen.y), seen.y.dtype) if seen.weights is None else seen.weights,
        "observed": seen.observed,
        "method": member.plan.method,
        "fixed": member.fixed,
        "y_future": y_future,
        "x_future": x_future,
    }
    asked = {name: offered[name] for name in _asked_by(statistic) if name in offered}
    return statistic.function(member.plan.model, member.params, seen.y, **asked)


def as_row(statistic: Statistic | Own, member: Member) -> Array:
    """Its values as one vector, in the order of `labels_of`."""
    leaves, dtype = jax.tree.leaves(evaluate(statistic, member)), member.seen.y.dtype
    return jnp.concatenate([jnp.ravel(leaf).astype(dtype) for leaf in leaves])


def labels_of(name: str, statistic: Statistic | Own, like: Member) -> list[str]:
    """A label for each of its values, such as `wald.p_value`. It raises if it cannot apply.

    Only the shapes of the member `like` matter, and nothing is compiled.
    """
    if isinstance(statistic, Statistic):
        statistic.check(like, *statistic.options)
        return [f"{name}.{part}" for part in Verdict._fields] if statistic.is_test else [name]

    def values(params: Params, seen: Observations, future: Future | None) -> Tree:
        found = evaluate(statistic, replace(like, params=params, seen=seen, future=future))
        return jax.tree.map(jnp.asarray, found)

    try:
        shapes = jax.eval_shape(values, like.params, like.seen, like.future)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"statistics[{name!r}] must be a pure JAX function, as under jax.jit: use jax.numpy "
            "and mg's pure functions, and jnp.where in place of if."
        ) from error
    if not (labels := value_names({name: shapes})):
        raise InputError(f"statistics[{name!r}] must return one or more numbers.")
    return labels
