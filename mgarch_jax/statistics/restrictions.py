"""Wald, score and likelihood ratio tests. `fitted.inference` has their twins, with the notes."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from mgarch_jax.core import trees
from mgarch_jax.core.errors import InputError, check_choice, check_flag
from mgarch_jax.core.types import Params, Scalar
from mgarch_jax.estimation.criterion import check_likelihood
from mgarch_jax.estimation.estimate import total_loglik
from mgarch_jax.estimation.inference import sandwich
from mgarch_jax.estimation.inference.influence import KINDS, Kind
from mgarch_jax.estimation.inference.sandwich import Inference, Reason
from mgarch_jax.estimation.plan import Plan, flatten
from mgarch_jax.fitted.inference.delta import moved
from mgarch_jax.fitted.named_values import entry_numbers
from mgarch_jax.models.distributions import Normal
from mgarch_jax.pure.fitting import check_kind
from mgarch_jax.statistics.laws import Verdict, chi_bar_squared, chi_squared, inverse_root
from mgarch_jax.statistics.member import Member, Own, Statistic

Named = tuple[tuple[str, float], ...]
Jacobian = Float[Array, "R D"]
Influence = Float[Array, "R T"]

_NEWTON_STEPS = 8
_PROJECTION_STEPS = 20
# Along a bound the entries' errors cancel, but for rounding and the bound's own margin.
_CANCELLED = 1e-6


def _as_restriction(given: Any) -> Named | Own:
    if callable(given):
        return Own(given)
    if isinstance(given, str | list | tuple):
        given = dict.fromkeys([given] if isinstance(given, str) else given, 0.0)
    if not (
        given and isinstance(given, Mapping) and all(isinstance(v, Real) for v in given.values())
    ):
        raise InputError(
            'Give names from fit.table(), such as "gamma[1]", a dict from names to values, or a '
            "function of the parameters."
        )
    return tuple((str(name), float(value)) for name, value in given.items())


def _entries(plan: Plan, params: Params) -> Array:
    return sandwich.distinct(sandwich.reported(plan, True), trees.leaves_by_path(params))


def _located(member: Member, named: Named) -> tuple[np.ndarray, np.ndarray]:
    names, values = zip(*named, strict=True)
    at = entry_numbers("restriction", list(names), member.names)
    return np.array(at), np.array(values, member.seen.y.dtype)


class _Restriction(NamedTuple):
    """A function that is zero under the null, by changes in the entries, targets included."""

    member: Member
    function: Callable[[Params], Any]
    may_read_targets: bool

    @staticmethod
    def of(member: Member, given: Named | Own) -> "_Restriction":
        plan = member.plan
        if isinstance(given, Own):
            return _Restriction(member, given.function, bool(plan.target_layouts))
        at, values = _located(member, given)
        reads_targets = bool(at.max() >= sandwich.entry_count(plan, False))
        return _Restriction(member, lambda p: _entries(plan, p)[at] - values, reads_targets)

    @property
    def no_change(self) -> Array:
        return jnp.zeros(sandwich.entry_count(self.member.plan, True), self.member.seen.y.dtype)

    def params(self, change: Array) -> Params:
        return moved(self.member.plan, self.member.params, change)

    def linearised(self, change: Array) -> tuple[Array, Jacobian]:
        def value(change: Array) -> Array:
            return flatten(self.function(self.params(change))).astype(change.dtype)

        return value(change), jax.jacrev(value)(change)


def _propagated(jacobian: Jacobian, inference: Inference) -> tuple[Influence, Bool[Array, " R"]]:
    """Each row's effect on the restrictions, and which of them have a standard error."""
    influence, reasons = jnp.nan_to_num(inference.influence), inference.reasons
    jacobian = jacobian[:, : len(reasons)]
    rows, gravest = jacobian @ influence, jnp.where(jacobian != 0, reasons[None], 0).max(1)
    uncancelled = jnp.abs(jacobian) @ jnp.linalg.norm(influence, axis=1)
    moves = jnp.linalg.norm(rows, axis=1) > _CANCELLED * uncancelled
    return jnp.where(moves[:, None], rows, 0), moves & (gravest < Reason.NOT_IDENTIFIED.value)


def _quadratic_form(value: Array, rows: Influence) -> tuple[Scalar, Array]:
    """`value' V^-1 value`, and the number of independent restrictions. Rows of zeros drop out."""
    root, rank = inverse_root(rows @ rows.T)
    return ((value @ root) ** 2).sum(), rank


def _at_null(
    member: Member,
    statistic: Scalar,
    df: Any,
    null: Params,
    reasons: Array,
    jacobian: Jacobian,
    rows: Influence,
    is_wald: bool,
) -> Verdict:
    """With the p-value for whatever is irregular at `null`, which has these `reasons`."""
    is_new = reasons != member.inference("robust").reasons
    reads, is_flat = jacobian[:, : len(reasons)] != 0, reasons == Reason.NOT_IDENTIFIED.value
    has_no_law = (is_flat & is_new & ~reads.any(0)).any()
    # A tested entry with no score is a zero that only enters squared, which is a boundary too.
    is_squared = (reads & is_flat[None]).any(1)
    # In proportion, a square's standard error is twice that of its root.
    are_roots = is_wald & is_squared.all() & ~has_no_law
    statistic = jnp.where(are_roots, statistic / 4, statistic)
    is_bound = (reads & (reasons == Reason.ON_BOUNDARY.value)[None]).any(1)
    is_bound |= is_squared & (len(reads) == 1)
    away = jacobian @ (_entries(member.plan, member.params) - _entries(member.plan, null))
    rows = jnp.where(away[:, None] < 0, -rows, rows)
    df = jnp.where(are_roots, len(reads), df)
    found = chi_bar_squared(statistic, df, rows @ rows.T, is_bound)
    return found._replace(p_value=jnp.where(has_no_law, jnp.nan, found.p_value))


def check_wald(member: Member, given: Named | Own, kind: Kind) -> None:
    check_kind(member.plan, kind, _Restriction.of(member, given).may_read_targets)


def wald_of(member: Member, given: Named | Own, kind: Kind) -> Verdict:
    restriction = _Restriction.of(member, given)
    value, jacobian = restriction.linearised(restriction.no_change)

    def towards_null(_: Array, change: Array) -> Array:
        value, jacobian = map(jnp.nan_to_num, restriction.linearised(change))
        root, _ = inverse_root(jacobian @ jacobian.T)
        return change - jacobian.T @ root @ root.T @ value

    null = restriction.params(lax.fori_loop(0, _NEWTON_STEPS, towards_null, restriction.no_change))
    reasons = member.reasons_at(null)
    rows, exist = _propagated(jacobian, member.inference(kind, restriction.may_read_targets))
    statistic, df = _quadratic_form(value, rows)
    found = _at_null(member, statistic, df, null, reasons, jacobian, rows, is_wald=True)
    return found._replace(df=jnp.where(exist.all(), found.df, len(value))).where(exist.all())


def wald(restriction: Any, kind: Kind = "robust") -> Statistic:
    """The Wald test of a `restriction`, as in `Fit.wald_test`.

    That is one or more names from the table, a dict from names to values, or a function of the
    parameters that is zero under the null.
    """
    check_choice("kind", kind, KINDS)
    return Statistic(wald_of, check_wald, (_as_restriction(restriction), kind))


def _freed(member: Member, params: Params, tested: Params, kind: Kind) -> Inference:
    return sandwich.infer(member.plan, params, member.seen.data, {}, kind, False, tested=tested)


def check_lm(member: Member, given: Named | Own | None, kind: Kind) -> None:
    check_likelihood(member.fixed, "The LM test")
    check_kind(member.plan, kind, False)
    if given is None and not member.plan.layouts.keys() & trees.leaves_by_path(member.fixed).keys():
        raise InputError("The LM test needs a restriction, or a fit with the null given in fixed=.")
    if isinstance(given, tuple) and _Restriction.of(member, given).may_read_targets:
        raise InputError("A score test cannot restrict a target. Use a Wald test.")


def lm_of_fixed_values(member: Member, _: None, kind: Kind) -> Verdict:
    plan = member.plan
    held = plan.unflat(plan.flat(member.fixed, member.seen.y.dtype))
    is_tested = ~jnp.isnan(sandwich.distinct(sandwich.reported(plan, False), held))
    influence, reasons = _freed(member, member.params, member.fixed, kind)
    rows = jnp.where(is_tested[:, None], influence, 0)
    is_lost = (is_tested & (reasons >= Reason.NOT_IDENTIFIED.value)).any()
    return chi_squared(*_quadratic_form(rows.sum(1), rows)).where(~is_lost)


def lm_of_restriction(member: Member, given: Named | Own, kind: Kind) -> Verdict:
    """Neyman's C(alpha) form, at the point of the null nearest to the estimate."""
    restriction, size = _Restriction.of(member, given), sandwich.entry_count(member.plan, False)
    fitted = member.inference("robust")
    spread = jnp.nan_to_num(fitted.influence)
    covariance = spread @ spread.T

    def towards_null(_: Array, change: Array) -> Array:
        value, jacobian = restriction.linearised(change)
        slopes = jnp.nan_to_num(jacobian[:, :size])
        gap = jnp.nan_to_num(slopes @ change[:size] - value)
        root, _ = inverse_root(slopes @ covariance @ slopes.T)
        return change.at[:size].set(covariance @ slopes.T @ root @ root.T @ gap)

    change = lax.fori_loop(0, _PROJECTION_STEPS, towards_null, restriction.no_change)
    value, jacobian = restriction.linearised(change)
    influence, reasons = member.inference_at(restriction.params(change), kind)
    rows, reads = jacobian[:, :size] @ jnp.nan_to_num(influence), (jacobian != 0).any(0)
    tolerance = max(1e-6, 1e4 * jnp.finfo(rows.dtype).eps)
    exists = (jnp.abs(value) < tolerance * jnp.linalg.norm(rows, axis=1)).all()
    exists &= ~(reads[:size] & (reasons > Reason.FIXED.value)).any() & ~reads[size:].any()
    found = chi_squared(*_quadratic_form(rows.sum(1), rows)).where(exists)
    has_no_law = ((reasons == Reason.NOT_IDENTIFIED.value) & (reasons != fitted.reasons)).any()
    df = jnp.where(exists, found.df, len(value))
    return Verdict(found.statistic, df, jnp.where(has_no_law, jnp.nan, found.p_value))


def lm(restriction: Any = None, *, robust: bool = True) -> Statistic:
    """The Lagrange multiplier test, as in `Fit.lm_test`.

    The null is a `restriction`, as in `wald`, or else the values that the fit holds fixed. Only
    the latter may lie on a boundary.
    """
    check_flag("robust", robust)
    kind = "expected" if robust else "opg"
    if restriction is None:
        return Statistic(lm_of_fixed_values, check_lm, (None, kind))
    return Statistic(lm_of_restriction, check_lm, (_as_restriction(restriction), kind))


def _inflation(member: Member, sandwiched: Influence, classical: Influence) -> Scalar:
    """Rao and Scott's correction: the mean eigenvalue of the two covariances' ratio."""
    # An estimate on a boundary has no variance, and the others speak for it.
    root, rank = inverse_root(classical @ classical.T)
    ratio = ((root.T @ sandwiched) ** 2).sum() / rank.astype(root.dtype)
    # Failing that, it is that of a parameter which scales the whole covariance.
    distances = jnp.nansum(member.path("std_residuals") ** 2, 1)
    return jnp.where(rank > 0, ratio, distances.var(where=member.is_used) / (2 * member.plan.n))


def _also_fixed(member: Member, at: np.ndarray, values: np.ndarray) -> Params:
    plan, held = member.plan, trees.leaves_by_path(member.fixed)
    entries = np.full(sandwich.entry_count(plan, False), np.nan, values.dtype)
    entries[at] = values
    for path, leaf in trees.leaves_by_path(sandwich.spread(plan, entries, False)).items():
        if not np.isnan(leaf).all():
            held[path] = jnp.where(np.isnan(leaf), held[path], leaf) if path in held else leaf
    return trees.rebuild(plan.template, held)


def check_ratio(member: Member, named: Named, robust: bool | None) -> None:
    check_likelihood(member.fixed, "A likelihood ratio")
    if member.plan.method != "qmle" or _Restriction.of(member, named).may_read_targets:
        raise InputError(
            'A likelihood ratio needs method="qmle", and cannot restrict a target. Use a Wald test.'
        )


def likelihood_ratio_of(member: Member, named: Named, robust: bool | None) -> Verdict:
    plan, (at, values) = member.plan, _located(member, named)
    fixed = _also_fixed(member, at, values)
    null = member.refitted(plan, fixed)
    reasons = member.reasons_at(null.params)
    ratio = 2 * (total_loglik(plan.model, member.params, member.seen.data) - null.loglik)
    jacobian = jax.nn.one_hot(at, sandwich.entry_count(plan, True), dtype=ratio.dtype)
    classical, statistic = _propagated(jacobian, member.inference("hessian"))[0], ratio
    if isinstance(plan.model.dist, Normal) if robust is None else robust:
        sandwiched = _propagated(jacobian, member.inference("robust"))[0]
        statistic /= _inflation(member, sandwiched, classical)
    statistic = jnp.maximum(statistic, 0)
    found = _at_null(member, statistic, len(at), null.params, reasons, jacobian, classical, False)
    if len(at) > 1:
        # A tested parameter that the null leaves unidentified counts as a degree of freedom.
        reasons = _freed(member, null.params, fixed, "opg").reasons[at]
        is_loose = (reasons == Reason.NOT_IDENTIFIED.value).any()
        plain = chi_squared(statistic, len(at)).p_value
        found = found._replace(p_value=jnp.where(is_loose, plain, found.p_value))
    # A larger model that scores lower has missed its optimum.
    return found.where(null.converged & (ratio > -1e-3))


def likelihood_ratio(restriction: Any, *, robust: bool | None = None) -> Statistic:
    """`Fit.lr_test` against the same model, fitted again under a `restriction`.

    That is one or more names of entries that are zero, or a dict from names to values. `robust`
    rescales the ratio for a wrong law, and is the default for a Gaussian fit.
    """
    check_choice("robust", robust, (None, True, False))
    if callable(restriction):
        raise InputError('A likelihood ratio needs names or values, such as {"gamma[1]": 0}.')
    return Statistic(likelihood_ratio_of, check_ratio, (_as_restriction(restriction), robust))
