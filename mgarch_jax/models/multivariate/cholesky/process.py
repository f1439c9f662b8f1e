"""The Cholesky GARCH process."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from mgarch_jax.core.constraints import layouts
from mgarch_jax.core.constraints.space import Space
from mgarch_jax.core.data import Sample, Scale
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.errors import InputError, check_choice, check_lags
from mgarch_jax.core.forms import Amended, Cascade, Part, PathForm
from mgarch_jax.core.kernels.linalg import cholesky, diagonal, matvec
from mgarch_jax.core.stage import Guess, Stage
from mgarch_jax.core.trees import Path
from mgarch_jax.core.types import (
    Matrix,
    Numbers,
    Panel,
    Params,
    RegressorRow,
    Rows,
    Shape,
    Tree,
    Vector,
    option,
)
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.core.volatility.implications import Reach
from mgarch_jax.models.multivariate.cholesky.betas import BETA_NAMES, BetaForm, Betas
from mgarch_jax.models.multivariate.cholesky.equation import Equations, check_triangular, row_of
from mgarch_jax.models.multivariate.cholesky.row_filter import EDGE, Earlier, own_factor
from mgarch_jax.models.multivariate.cholesky.triangular import Triangular
from mgarch_jax.models.multivariate.margins import Margins, Variances, refuse_measures
from mgarch_jax.models.multivariate.spillover import SplitSpillover
from mgarch_jax.models.multivariate.stages import law_stages, least_squares_stage
from mgarch_jax.models.univariate.garch import GARCH

_MOST_SERIES = 40


class CholeskyGARCH(Volatility):
    """Each series regressed on those before it, with moving betas (Darolles, Francq and Laurent).

    `v_i = e_i - sum_{j<i} beta_ij e_j` has variance `g_i`, and
    `beta_ij = w_ij + tau_ij d_ij + c_ij beta_ij`, lagged once. Under `beta="stable"` the driver
    `d_ij` is `v_i v_j / g_j` over `1 + sum_k tau_ik v_k^2 / g_k`, with `0 <= c < 1` and
    `0 <= tau <= 0.2`; a fixed `tau` may be larger.

    The paper's drivers can explode when volatility rises. They are `v_i` under `"own"`, `v_i v_j`
    under `"product"`, and under `"triangular"` a term for each of `v_2..v_i` and two for the signs
    of `e_1`. `"constant"` has only `w`. A function `d(v, g, beta)` that returns `(N, N)`, or
    `(N, N, M)` for M terms, gives your own driver. `beta_lags` counts the lags of the driver and
    of the betas themselves.

    `variance` is `"own"` (a GARCH for each `v_i`), any one-series model in its place,
    `"triangular"`, or `"full"` with `p` and `q` lags.
    """

    axes: ClassVar[dict[str, str]] = {
        **dict.fromkeys(("w", "c", "s_plus", "s_minus", "alpha", "A_plus", "A_minus", "B"), "ss"),
        **dict.fromkeys(("omega", "gamma_plus", "gamma_minus", "beta"), "s"),
        "tau": "#ss#",
    }

    beta: BetaForm = option("stable")
    variance: Literal["own", "triangular", "full"] | Volatility = option("own")
    p: int = option(1, kw_only=True)
    q: int = option(1, kw_only=True)
    beta_lags: tuple[int, int] = option((1, 1), kw_only=True)

    def __check_init__(self) -> None:
        if not callable(self.beta):
            check_choice("beta", self.beta, ("stable", "constant", "own", "product", "triangular"))
        if not isinstance(self.variance, Volatility):
            check_choice("variance", self.variance, ("own", "triangular", "full"))
        check_lags("p", self.p, 1)
        check_lags("q", self.q)
        if not isinstance(self.beta_lags, tuple) or len(self.beta_lags) != 2:
            raise InputError(f"beta_lags must be a pair, such as (2, 1), not {self.beta_lags!r}.")
        for lags in self.beta_lags:
            check_lags("Each of beta_lags", lags, 1)
        if self.beta == "constant" and self.beta_lags != (1, 1):
            raise InputError("Constant betas have no lags. Leave out beta_lags.")
        if (self.p, self.q) != (1, 1) and self.variance != "full":
            raise InputError('p and q are for variance="full". Otherwise use variance=GARCH(p, q).')

    @property
    def betas(self) -> Betas:
        return Betas(self.beta, *self.beta_lags)

    @property
    def factors(self) -> Variances:
        """The process for the variances of `v`."""
        if isinstance(self.variance, Volatility):
            return Margins(self.variance)
        forms = {"own": Margins(GARCH()), "triangular": Triangular()}
        return forms.get(self.variance) or SplitSpillover(self.p, self.q)

    @property
    def methods(self) -> tuple[str, ...]:
        return ("qmle",) if self.variance == "full" else ("ebe", "qmle")

    @property
    def exact_forecasts(self) -> bool:
        return self.betas.is_constant and self.factors.exact_forecasts

    @property
    def has_moving_betas(self) -> bool:
        return not self.betas.is_constant

    def check(self, model: Any, n: int) -> None:
        if n < 2:
            raise InputError(f"{self} needs two or more series. For one, use GARCH().")
        if n > _MOST_SERIES:
            raise InputError(
                f"CholeskyGARCH takes up to {_MOST_SERIES} series, not {n}. Use DCC(), and "
                "fit.betas."
            )
        if callable(self.beta):
            shape = jax.eval_shape(self.beta, np.ones(n), np.ones(n), np.ones((n, n))).shape
            if shape[:2] != (n, n) or len(shape) > 3:
                raise InputError(f"The beta function must return (N, N) or (N, N, M), not {shape}.")
        refuse_measures(self)
        self.factors.check(model, n)

    @property
    def longest_lag(self) -> int:
        return max(super().longest_lag, *self.beta_lags)

    @property
    def sub_processes(self) -> tuple[Volatility, ...]:
        return (self.factors,)

    def declare(self, space: Space, scale: Scale, law: Law) -> None:
        self.factors.declare(space, scale, law)
        self.betas.declare(space, scale, np.arange(len(scale.y)))

    def guesses(self, sample: Sample) -> list[Guess]:
        root = cholesky(sample.covariance)
        identity = jnp.eye(len(root), dtype=root.dtype)
        beta = identity - solve_triangular(root / diagonal(root)[None], identity, lower=True)
        return [
            guess._replace(params={**guess.params, **self.betas.guess(beta, 0)})
            for guess in self.factors.guesses(_factor_sample(beta, sample))
        ]

    def pilot(self, model: Any, method: str, n: int, k: int) -> tuple[Volatility, str] | None:
        try:
            easier = replace(self, variance="own", p=1, q=1) if self.variance == "full" else self
            easier.stages(model, "ebe", n, k)
        except InputError:
            return None
        return (easier, "ebe") if method == "qmle" else None

    def from_pilot(self, params: Params) -> Params:
        if self.variance != "full":
            return params
        own = params["margins"]

        def first_lag(values: Array, lags: int) -> Array:
            return (
                jnp.zeros((lags, len(values), len(values)), values.dtype)
                .at[:1]
                .set(jnp.diag(values[:, 0]))
            )

        shock, memory = first_lag(own["alpha"], self.p), first_lag(own["beta"], self.q)
        return {**params, "omega": own["omega"], "A_plus": shock, "A_minus": shock, "B": memory}

    def stages(self, model: Any, method: str, n: int, k: int) -> tuple[Stage, ...] | None:
        if method == "qmle":
            return None
        if callable(self.beta):
            check_triangular(self.beta, n)
        return (least_squares_stage(model, n, k), Equations(model, n), *law_stages(model))

    def with_targets(self, params: Params, sample: Sample, law: Law) -> Params:
        return self.factors.with_targets(
            params, _factor_sample(self.betas.long_run(params), sample), law
        )

    def target_layout(self, path: Path, shape: Shape) -> layouts.Layout:
        return self.factors.target_layout(path, shape)

    def prepare(self, params: Params, law: Law) -> Params:
        betas = {name: params[name] for name in BETA_NAMES if name in params}
        n = len(params["w"])
        below = np.tri(n, k=-1, dtype=bool)
        betas = {
            k: jnp.where(below if k == "w" else below[(None, ..., *[None] * (v.ndim - 3))], v, 0)
            for k, v in betas.items()
        }
        return {"betas": betas, "g": self.factors.prepare(params, law)}

    def scale_process(self, coefs: Params) -> tuple[Volatility, Params]:
        return self.factors, coefs["g"]

    def scale_state(self, state: Tree) -> Tree:
        return state[0]

    def scale_shock(self, coefs: Params, state: Tree, e: Vector) -> Vector:
        return e - matvec(state[1][0], e)

    def formula_reach(self, coefs: Params, state: Tree, law: Law) -> Reach:
        reach = self.factors.formula_reach(coefs["g"], state[0], law)
        return reach if self.betas.is_constant else "nothing"

    def slack(self, coefs: Params) -> Matrix | None:
        return self.factors.slack(coefs["g"])

    def strain(self, coefs: Params, state: Tree, sample: Sample) -> dict[str, Rows]:
        is_limited = self.betas.is_limited
        if not (is_limited or isinstance(self.variance, Volatility)):
            return {}
        factors = _factor_sample(self.run(coefs, state, sample)[1][1][:, 0], sample)
        strains = self.factors.strain(coefs["g"], state[0], factors)
        if not is_limited:
            return strains

        def cost(row: Array) -> Numbers:
            earlier = Earlier(factors.e, None).before(row)
            return own_factor(self.betas, row_of(coefs["betas"], row), sample, earlier, row)[1]

        total = jnp.sum(jax.vmap(cost)(jnp.arange(1, sample.e.shape[1])))
        return {**strains, EDGE: jnp.broadcast_to(total, sample.weights.shape)}

    def start(self, coefs: Params, sample: Sample) -> Tree:
        betas = self.betas.start(coefs["betas"])
        return self.factors.start(coefs["g"], _factor_sample(betas[0], sample)), betas

    def long_run_state(self, coefs: Params) -> Tree:
        return self.factors.long_run_state(coefs["g"]), self.betas.start(coefs["betas"])

    def enter(self, coefs: Params, state: Tree, x: RegressorRow) -> Tree:
        return self.factors.enter(coefs["g"], state[0], x), state[1]

    def root(self, coefs: Params, state: Tree) -> Matrix:
        spread = jnp.sqrt(self.factors.variances(coefs["g"], state[0]))
        return solve_triangular(-state[1][0], jnp.diag(spread), lower=True, unit_diagonal=True)

    def covariance(self, coefs: Params, state: Tree) -> Matrix:
        root = self.root(coefs, state)
        return root @ root.T

    def components(self, coefs: Params, state: Tree) -> dict[str, Array]:
        return {
            "beta": state[1][0],
            "factor_variance": self.factors.variances(coefs["g"], state[0]),
        }

    def _betas_after(self, coefs: Params, state: Tree, v: Vector) -> Array:
        g = self.factors.variances(coefs["g"], state[0])
        return self.betas.step(coefs["betas"], state[1], v, g, v)

    def step(self, coefs: Params, state: Tree, e: Vector) -> Tree:
        v = e - matvec(state[1][0], e)
        return self.factors.step(coefs["g"], state[0], v), self._betas_after(coefs, state, v)

    def expected_step(self, coefs: Params, state: Tree) -> Tree:
        # Averaging over plus and minus E|v_1| is exact for the built-in drivers under normality.
        g = self.factors.variances(coefs["g"], state[0])
        size = jnp.sqrt(2 / jnp.pi * g[0]) if self.beta == "triangular" else 0.0
        v = jnp.zeros_like(g).at[0].set(size)
        beta = jax.vmap(lambda v: self._betas_after(coefs, state, v))(jnp.stack([v, -v])).mean(0)
        return self.factors.expected_step(coefs["g"], state[0]), beta

    def path_form(self, coefs: Params, state: Tree, sample: Sample) -> PathForm:
        if self.betas.reads_variances:
            return super().path_form(coefs, state, sample)

        def variances(betas: Array) -> Part:
            return Part(self.factors, coefs["g"], state[0], _factor_sample(betas[:, 0], sample))

        both = Cascade(self.betas.path_form(coefs["betas"], state[1], sample), variances)
        return Amended(both, lambda last, states: (last[::-1], states[::-1]))

    def factor_path(self, coefs: Params, states: Tree, sample: Sample) -> tuple[Panel, Panel]:
        """`v` and `g` for each row."""
        variances = self.factors.variance_path(coefs["g"], states[0], len(sample.e))
        return _factor_sample(states[1][:, 0], sample).e, variances

    def log_density(self, coefs: Params, states: Tree, sample: Sample, law: Law) -> Rows:
        v, g = self.factor_path(coefs, states, sample)
        return law.log_density(v / jnp.sqrt(g)) - jnp.log(g).sum(1) / 2

    def error_growth(self, coefs: Params, state: Tree, sample: Sample) -> Panel:
        """For each equation but the first, the log growth of an error in its betas."""
        n, dtype = sample.e.shape[1], sample.e.dtype
        own = np.eye(n, dtype=dtype)[1:, None, :, None] * np.tri(n, k=-1, dtype=dtype)[None, None]
        # Errors are measured in the betas of standardised series, so that units do not matter.
        spread = jnp.sqrt(diagonal(sample.covariance))

        def grown(step: Callable[[Array], Array], error: Array, own: Array) -> tuple[Array, Array]:
            error = own * step(error)
            growth = jnp.linalg.norm(error * spread[None, None]) + jnp.finfo(dtype).tiny
            return error / growth, jnp.log(growth)

        def one_row(carry: Tree, row: Tree) -> tuple[Tree, Array]:
            (variances, beta), errors = carry
            entered = self.factors.enter(coefs["g"], variances, row[1])
            state, slope = jax.linearize(lambda b: self.step(coefs, (entered, b), row[0]), beta)
            errors, growth = jax.vmap(partial(grown, lambda error: slope(error)[1]))(errors, own)
            return (state, errors), growth

        errors = jnp.broadcast_to(own / spread[None, None, None], (n - 1, *state[1].shape))
        errors = jax.vmap(partial(grown, jnp.asarray))(errors, own)[0]
        return lax.scan(one_row, (state, errors), (sample.e, sample.x))[1]


def _factor_sample(beta: Array, sample: Sample) -> Sample:
    return sample.with_residuals(sample.e - matvec(beta, sample.e))
