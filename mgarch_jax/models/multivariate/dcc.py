"""Constant and dynamic conditional correlation."""

from typing import Any, ClassVar

import equinox as eqx

from mgarch_jax.core.distribution import Distribution
from mgarch_jax.core.errors import (
    InputError,
    check_choice,
    check_flag,
    check_instance,
    check_lags,
)
from mgarch_jax.core.stage import Stage
from mgarch_jax.core.types import option
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.models.distributions import Independent, Normal
from mgarch_jax.models.multivariate import hadamard
from mgarch_jax.models.multivariate.constant import ConstantCorrelation
from mgarch_jax.models.multivariate.correlation import ConditionalCorrelation, CorrelationDynamics
from mgarch_jax.models.multivariate.dynamic_correlation import DynamicCorrelation
from mgarch_jax.models.multivariate.hadamard import Form
from mgarch_jax.models.multivariate.margins import (
    Margins,
    MarginSpec,
    as_margin_spec,
    check_margins,
)
from mgarch_jax.models.multivariate.stages import Composite, margin_stages
from mgarch_jax.models.univariate.garch import GARCH


class _OverMargins(ConditionalCorrelation):
    axes: ClassVar[dict[str, str]] = {**hadamard.AXES, "R": "ss", "S": "ss", "Nbar": "ss"}

    margins: MarginSpec = eqx.field(static=True, default=GARCH(), converter=as_margin_spec)
    margin_dist: Distribution = option(Normal(), kw_only=True)

    def __check_init__(self) -> None:
        check_margins(self.margins)
        check_instance("margin_dist", self.margin_dist, Distribution, "StudentT() or SkewT()")
        if isinstance(self.margin_dist, Independent):
            raise InputError("margin_dist is the law of one series, such as StudentT().")

    @property
    def variance(self) -> Margins:
        return Margins(self.margins, self.margin_dist)

    @property
    def methods(self) -> tuple[str, ...]:
        # The joint likelihood says nothing about a law that only the margins have.
        return ("two-step", "qmle") if self.margin_dist == Normal() else ("two-step",)

    @property
    def methods_with_gaps(self) -> tuple[str, ...]:
        return self.methods if self.variance.methods_with_gaps else ()

    def stages(self, model: Any, method: str, n: int, k: int) -> tuple[Stage, ...] | None:
        if method == "qmle":
            return None
        last = CorrelationDynamics(model, self.correlation, getattr(self, "composite", False))
        return (*margin_stages(model, self.variance, n, k), last)


class CCC(_OverMargins):
    """`H_t = D_t R D_t`, with each variance from a one-series model (Bollerslev 1990).

    `margins` is one model for all series, or a tuple with one for each. In two steps they are
    fitted under `margin_dist`, and `R` is the correlation of their standardised residuals.
    """

    anchor: ClassVar[str] = "R"

    @property
    def correlation(self) -> Volatility:
        return ConstantCorrelation()


class DCC(_OverMargins):
    """CCC with `R_t` the correlation matrix of `Q_t` (Engle 2002), where for `u = e / s`

    `Q_t = (1 - sum a - sum b) S + sum a_i u_{t-i} u_{t-i}' + sum b_j Q_{t-j}`.

    `corrected` scales `u` by `sqrt(diag Q)` (cDCC, Aielli 2013). `asymmetric` adds
    `g (n n' - Nbar)` for `n = min(u, 0)` (ADCC, Cappiello, Engle and Sheppard 2006). A `"vector"`
    or `"matrix"` form for `a` or `b` gives the generalised DCC. For many series, `composite` sums
    the likelihoods of `"contiguous"` (or True) or `"all"` pairs, and `shrinkage` shrinks `S`.
    """

    anchor: ClassVar[str] = "S"

    p: int = option(1)
    q: int = option(1)
    composite: Composite = option(False)
    corrected: bool = option(False, kw_only=True)
    asymmetric: bool = option(False, kw_only=True)
    a: Form = option("scalar", kw_only=True)
    b: Form = option("scalar", kw_only=True)
    shrinkage: bool = option(False, kw_only=True)

    def __check_init__(self) -> None:
        check_lags("q", self.q)
        check_lags("p", self.p, 1 if self.q or self.asymmetric else 0)
        check_choice("composite", self.composite, (False, True, "contiguous", "all"))
        check_choice("a", self.a, hadamard.FORMS)
        check_choice("b", self.b, hadamard.FORMS)
        for name in ("corrected", "asymmetric", "shrinkage"):
            check_flag(name, getattr(self, name))
        if self.corrected and self.asymmetric:
            raise InputError("DCC can be corrected or asymmetric, not both.")

    @property
    def correlation(self) -> Volatility:
        return DynamicCorrelation(
            self.p,
            self.q,
            self.a,
            self.b,
            self.corrected,
            self.asymmetric,
            self.shrinkage,
            bool(self.composite),
        )

    @property
    def methods(self) -> tuple[str, ...]:
        return ("two-step",) if self.composite or self.shrinkage else super().methods

    @property
    def needs_full_rank(self) -> bool:
        return not self.shrinkage
