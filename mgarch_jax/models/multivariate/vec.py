"""The VEC model and its diagonal form."""

from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mgarch_jax.core.constraints.space import Space
from mgarch_jax.core.data import Sample, Scale
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.errors import InputError, check_choice, check_flag
from mgarch_jax.core.forms import Quadratic, QuadraticKind
from mgarch_jax.core.gaps import Seen, given_seen
from mgarch_jax.core.kernels.linalg import cholesky, diagonal, matvec, outer, unvech, vech
from mgarch_jax.core.lyapunov import lingering
from mgarch_jax.core.stage import Guess
from mgarch_jax.core.trees import stack
from mgarch_jax.core.types import Matrix, Params, RegressorRow, Rows, Vector, option
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.models.distributions import Normal, tail_weight
from mgarch_jax.models.joint import BARRIER_PHASES
from mgarch_jax.models.multivariate import hadamard, indefinite
from mgarch_jax.models.multivariate.bekk import BEKK
from mgarch_jax.models.multivariate.hadamard import Form
from mgarch_jax.models.multivariate.targeting import Targetable
from mgarch_jax.models.starts import lag_guesses, lag_restarts, over_lags

# Even a given VEC is too large to hold beyond this; a fit meets the limit on parameters first.
_MOST_SERIES = 16
# A symmetric DVEC restarts with each of these memories in one variance, for so many series.
_ODD_MEMORIES, _FEW_SERIES = (-0.99, 0.997, -0.9, 0.3), 5


class _OptionallyTargeted(Targetable):
    targeting: bool = option(False, kw_only=True)

    def __check_init__(self) -> None:
        check_flag("targeting", self.targeting)

    @property
    def targeted(self) -> bool:
        return self.targeting

    @property
    def has_vec_form(self) -> bool:
        return not self.regressors

    @property
    def spills_over(self) -> bool:
        return not self.elementwise

    def operators(self, params: Params, coefs: Params) -> dict[str, Array]:
        return {name: terms for name, terms in self.vec_form(coefs).items() if name != "omega"}


class DVEC(_OptionallyTargeted):
    """`H_t = C C' + sum A_i * e_{t-i} e_{t-i}' + sum B_j * H_{t-j}`, with elementwise products.

    Bollerslev, Engle and Wooldridge (1988). `a` and `b` choose the forms of `A` and `B`:
    `"matrix"` (positive semidefinite `A`), `"vector"` (`a a'`) or `"scalar"` (`a` on every entry).
    `"symmetric"` lets a matrix be indefinite, and keeps `H_t` positive definite only in the sample.
    `targeting` replaces `C` by the long-run covariance `S`, set to the sample's. `regressors` is as
    in `BEKK`.
    """

    axes: ClassVar[dict[str, str]] = {**hadamard.AXES, "C": "ss", "S": "ss", "E": "xss"}

    a: Form = option("matrix")
    b: Form = option("matrix")
    stationary: bool = option(True, kw_only=True)

    def __check_init__(self) -> None:
        check_choice("a", self.a, (*hadamard.FORMS, "symmetric"))
        check_choice("b", self.b, (*hadamard.FORMS, "symmetric"))
        check_flag("stationary", self.stationary)
        if self.targeting and not self.stationary:
            raise InputError("targeting=True needs stationary=True.")

    def declare(self, space: Space, scale: Scale, law: Law) -> None:
        if not self.targeting:
            self.declare_intercept(space, scale)
        hadamard.declare(space, (self.a, self.b), (self.p, self.q), len(scale.y), self.stationary)

    @property
    def slack_needed(self) -> bool:
        return self.stationary and not self.a == self.b == "scalar"

    def slack(self, coefs: Params) -> Matrix | None:
        if self.targeting or not self.slack_needed:
            return super().slack(coefs)
        sums = self.carried(coefs, jnp.ones_like(coefs["C"]))
        return jnp.diag(1 - vech(sums) ** 2 if self._is_loose else 1 - diagonal(sums))

    @property
    def elementwise(self) -> bool:
        return True

    @property
    def _is_loose(self) -> bool:
        return "symmetric" in (self.a, self.b)

    def strain(self, coefs: Params, state: Array, sample: Sample) -> dict[str, Rows]:
        if not self._is_loose:
            return {}
        strains = indefinite.singularity_strain(self, coefs, state, sample)
        if not self.q:
            return strains

        def memory(lags: Vector) -> Array:
            return lingering(jnp.eye(self.q, k=1, dtype=lags.dtype).at[:, 0].set(lags))

        return strains | indefinite.edge_strain(jax.vmap(memory, 1)(vech(coefs["B"])), sample)

    def log_density(self, coefs: Params, states: Array, sample: Sample, law: Law) -> Rows:
        if self._is_loose:
            return indefinite.log_density(self, coefs, states, sample, law)
        return super().log_density(coefs, states, sample, law)

    def _scalar_start(self, covariance: Matrix, shock: np.ndarray, memory: np.ndarray) -> Params:
        factor = float(np.sqrt(1 - shock.sum() - memory.sum())) * cholesky(covariance)
        weights = hadamard.guess((self.a, self.b), (shock, memory), len(covariance))
        return {"C": factor, "E": 0.0, **weights}

    def guesses(self, sample: Sample) -> list[Guess]:
        build, ranks = (
            partial(self._scalar_start, sample.covariance),
            hadamard.ranks((self.a, self.b)),
        )
        opening = BARRIER_PHASES if self.slack_needed else ()
        return lag_guesses(build, (self.p, self.q), ranks, opening=opening)

    def restarts(self, sample: Sample) -> Params | None:
        build = partial(self._scalar_start, sample.covariance)
        alike = lag_restarts(build, (self.p, self.q))
        if self.b != "symmetric" or not self.q:
            return alike
        return jax.tree.map(
            lambda *both: jnp.concatenate(both), alike, self._uneven_starts(sample.covariance)
        )

    def _uneven_starts(self, covariance: Matrix) -> Params:
        """One series' variance hardly responds, and has a memory unlike the others'."""
        usual = self._scalar_start(covariance, over_lags(0.04, self.p), over_lags(0.9, self.q))

        def start(is_odd: np.ndarray, memory: float) -> Params:
            response = np.sqrt(np.where(is_odd, 0.05, 1))
            rest = np.sqrt(np.where(is_odd, 0.998 - memory, 0.06))
            memories = 1 - 0.04 * np.outer(response, response) - np.outer(rest, rest)
            found = {
                "C": rest.astype(covariance.dtype)[:, None] * cholesky(covariance),
                "B": np.eye(self.q, 1)[..., None] * memories,
            }
            if "A" in usual:
                found["A"] = usual["A"] * np.outer(response, response)
            return usual | found

        series = np.eye(len(covariance))[:_FEW_SERIES]
        starts = [start(is_odd, memory) for memory in _ODD_MEMORIES for is_odd in series]
        return jax.tree.map(lambda *leaves: stack(leaves), *starts)

    def prepare(self, params: Params, law: Law) -> Params:
        weights = hadamard.weights(params, (self.a, self.b))
        return self.with_intercept({**params, **weights, "tail": tail_weight(law)})

    @property
    def methods_with_gaps(self) -> tuple[str, ...]:
        return () if self._is_loose else self.methods

    def partial_step(self, coefs: Params, state: Array, e: Vector, seen: Seen) -> Array:
        e, unsure = given_seen(self.covariance(coefs, state), e, seen, coefs["tail"])
        return self.step(coefs, state, e).at[: self.p].add(self.expected_impulse(coefs, unsure))

    def impulse(self, coefs: Params, shock: Vector) -> Array:
        return self.expected_impulse(coefs, outer(shock))

    def expected_impulse(self, coefs: Params, level: Array) -> Array:
        return coefs["A"] * level[None]

    def feedback(self, coefs: Params, level: Array) -> Array:
        return coefs["B"] * level[None]

    @property
    def quadratic_kind(self) -> QuadraticKind | None:
        kind = QuadraticKind("scalar" if self.a == self.b == "scalar" else "entrywise")
        return kind if self._has_one_lag_alone and not self._is_loose else None

    def quadratic_form(self, coefs: Params, state: Array, sample: Sample) -> Quadratic:
        assert self.quadratic_kind is not None
        levels, memory, shock = (state[0], coefs["intercept"]), coefs["B"].squeeze(), coefs["A"]
        return Quadratic(self.quadratic_kind, *levels, memory, (shock.squeeze(),), (sample.e,))


class VEC(_OptionallyTargeted):
    """`vech H_t = omega + sum A_i vech(e_{t-i} e_{t-i}') + sum B_j vech H_{t-j}`.

    Bollerslev, Engle and Wooldridge (1988). No map keeps `H_t` positive definite, so a fit starts
    from a fitted BEKK and takes no step that leaves the cone in the sample. Forecasts may.
    The columns of `x` in `regressors` add `xi x_t`.

    `targeting` replaces `omega` by the long-run covariance `S`, set to the sample's.
    """

    axes: ClassVar[dict[str, str]] = {"S": "ss", "xi": "#x"}

    def check(self, model: Any, n: int) -> None:
        if n > _MOST_SERIES:
            order = n * (n + 1) // 2
            raise InputError(
                f"A full VEC on {n} series has {order * (1 + (self.p + self.q) * order):,} "
                'parameters. Use DCC() or DVEC(a="vector", b="vector").'
            )

    def declare(self, space: Space, scale: Scale, law: Law) -> None:
        unit = vech(outer(scale.y))
        if not self.targeting:
            space.real("omega", unit.shape, unit=unit)
        for name, lags in (("A", self.p), ("B", self.q)):
            space.real(
                name, (lags, len(unit), len(unit)), unit=unit[None, :, None] / unit[None, None, :]
            )
        if self.regressors:
            unit = unit[:, None] / scale.x[None, np.array(self.regressors)]
            space.real("xi", unit.shape, unit=unit)

    def exogenous(self, coefs: Params, x: RegressorRow) -> Array | None:
        return matvec(coefs["xi"], x[np.array(self.regressors)]) if self.regressors else None

    def guesses(self, sample: Sample) -> list[Guess]:
        level = vech(sample.covariance)
        shock, memory = (
            over_lags(*part)[:, None, None] for part in ((0.05, self.p), (0.9, self.q))
        )
        params = {"A": shock * np.eye(len(level)), "B": memory * np.eye(len(level))}
        omega = float(1 - shock.sum() - memory.sum()) * level
        return [
            Guess(
                {**params, "omega": omega, "xi": 0.0},
                phases=BARRIER_PHASES if self.targeting else (),
            )
        ]

    def restarts(self, sample: Sample) -> Params | None:
        bekk = BEKK(self.p, self.q)
        law, starts = Law(Normal(), {}, sample.e.dtype), bekk.restarts(sample)
        starts = jax.tree.map(lambda leaf: jnp.asarray(leaf, sample.e.dtype), starts)
        forms = jax.vmap(lambda params: bekk.vec_form(bekk.prepare(params, law)))(starts)
        # Another optimum's `xi` would take most of these intercepts out of the cone.
        return {**forms, "xi": jnp.zeros(len(forms["omega"]), sample.e.dtype)}

    def pilot(self, model: Any, method: str, n: int, k: int) -> tuple[Volatility, str]:
        return BEKK(self.p, self.q, targeting=self.targeting, regressors=self.regressors), method

    def from_pilot(self, params: Params) -> Params:
        bekk = BEKK(self.p, self.q, targeting=self.targeting)
        form = bekk.vec_form(bekk.prepare(params, Law(Normal(), {}, params["A"].dtype)))
        if not self.regressors:
            return form
        # For dummies this is the pilot itself.
        factors = params["C"][None] + params["E"]
        return {**form, "xi": (vech(factors @ factors.mT) - form["omega"][None]).T}

    def prepare(self, params: Params, law: Law) -> Params:
        return (
            self.with_intercept(params)
            if self.targeting
            else {**params, "intercept": params["omega"]}
        )

    def strain(self, coefs: Params, state: Array, sample: Sample) -> dict[str, Rows]:
        unit = vech(outer(jnp.sqrt(diagonal(sample.covariance))))
        memory = indefinite.filter_memory(self, coefs, state, sample, unit)
        strains = indefinite.singularity_strain(self, coefs, state, sample)
        return strains | indefinite.edge_strain(memory, sample)

    def log_density(self, coefs: Params, states: Array, sample: Sample, law: Law) -> Rows:
        return indefinite.log_density(self, coefs, states, sample, law)

    def impulse(self, coefs: Params, shock: Vector) -> Array:
        return self.expected_impulse(coefs, vech(outer(shock)))

    def expected_impulse(self, coefs: Params, level: Array) -> Array:
        return matvec(coefs["A"], level)

    def feedback(self, coefs: Params, level: Array) -> Array:
        return matvec(coefs["B"], level)

    def to_level(self, coefs: Params, covariance: Matrix) -> Array:
        return vech(covariance)

    def covariance(self, coefs: Params, state: Array) -> Matrix:
        return unvech(state[0])
