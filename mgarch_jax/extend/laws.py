"""A law's density, distribution function and sampler, each against the others."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from mgarch_jax.core.distribution import Law

_DRAWS = 100_000
# Even in `asinh z`, and far enough out for the variance of a t with little over two degrees.
_GRID = np.linspace(-40, 40, 160_001)
_CHECKED = slice(77_000, 83_001, 500)
_QUADRATURE_ERROR = 1e-3
_STANDARD_ERRORS = 6


def law_faults(law: Law, n: int) -> Iterator[str]:
    draws = np.asarray(law.dist.sample(law.params, jax.random.key(0), (_DRAWS, n), law.dtype))
    for index in range(n):
        name = "The law" if n == 1 else f"Component {index} of the law"
        for fault in _component_faults(law.component(index), draws[:, index]):
            yield f"{name} {fault}."
    for i, j in zip(*np.triu_indices(n, 1), strict=True):
        products = draws[:, i] * draws[:, j]
        if abs(products.mean()) > _STANDARD_ERRORS * products.std() / _DRAWS**0.5:
            yield f"The law's sample gives components {i} and {j} a covariance that is not zero."


def _component_faults(law: Law, draws: np.ndarray) -> Iterator[str]:
    from scipy.integrate import cumulative_simpson  # slow to import

    z = np.sinh(_GRID)
    density = np.exp(jax.jit(law.dist.log_density)(law.params, z[:, None])) * np.cosh(_GRID)

    def integral(power: int) -> Any:
        return cumulative_simpson(density * z**power, x=_GRID, initial=0)

    for power, (moment, wanted) in enumerate((("mass", 1), ("mean", 0), ("variance", 1))):
        if not abs((found := integral(power)[-1]) - wanted) < _QUADRATURE_ERROR:
            yield f"has a log_density whose {moment} is {found:.4f}, where it must be {wanted}"
    points, below = z[_CHECKED], integral(0)[_CHECKED]
    cdf = np.ravel(jax.jit(law.dist.cdf)(law.params, points[:, None]))
    if not np.allclose(cdf, below, rtol=0, atol=_QUADRATURE_ERROR):
        yield "has a cdf that is not the integral of its log_density"
    chances = np.array([[0.01], [0.3], [0.95]])
    reached = jax.jit(lambda p: law.dist.cdf(law.params, law.dist.quantile(law.params, p)))(chances)
    if not np.allclose(reached, chances):
        yield "has a quantile that is not the inverse of its cdf"
    drawn = (draws[:, None] <= points).mean(0)
    if not np.allclose(drawn, below, rtol=0, atol=_STANDARD_ERRORS * 0.5 / _DRAWS**0.5):
        yield "has a sample whose draws do not follow its log_density"
    falls = integral(2)[len(_GRID) // 2]
    if not abs(law.negative_share - falls) < 10 * _QUADRATURE_ERROR:
        yield "has a negative_share or partial_moments that its log_density does not give"
