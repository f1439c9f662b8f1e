"""A law with margins of their own, whose dependence is that of a normal or a t."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray

from mgarch_jax.core.constraints.space import Space
from mgarch_jax.core.distribution import Distribution, Law
from mgarch_jax.core.errors import InputError, check_instance
from mgarch_jax.core.kernels.linalg import Scalars, Vectors
from mgarch_jax.core.types import Params, Shape, Tree, listed_option, option
from mgarch_jax.models.distributions import Normal, StudentT
from mgarch_jax.models.normal_scores import NormalScores, normal_scores


class Copula(Distribution):
    """Each series has its own law, and a normal or t `copula` joins them, under CCC or DCC.

    `margins` is one law for all series, or a tuple with one for each. Every standardised residual
    is replaced by the copula's draw of the same rank, and the correlations are those of these
    latent draws (Patton 2006; Jondeau and Rockinger 2006). The margins' parameters lie under
    `"margins"`, beside the copula's `nu`.
    """

    multivariate: ClassVar[bool] = True
    has_margins: ClassVar[bool] = True

    copula: Distribution = option(Normal())
    margins: Distribution | tuple[Distribution, ...] = listed_option(Normal())

    def __check_init__(self) -> None:
        check_instance("copula", self.copula, Distribution, "Normal() or StudentT()")
        if type(self.copula) not in (Normal, StudentT):
            raise InputError(f"copula must be Normal() or StudentT(), not {self.copula}.")
        for law in self.margins if isinstance(self.margins, tuple) else (self.margins,):
            check_instance("margins", law, Distribution, "SkewT(), or a tuple of such laws")
            if law.has_margins:
                raise InputError(f"Each of margins is a law for one series, not {law}.")

    @property
    def margin_count(self) -> int | None:
        return len(self.margins) if isinstance(self.margins, tuple) else None

    def declare(self, space: Space, n: int) -> None:
        self.copula.declare(space, n)
        if isinstance(laws := self.margins, tuple):
            space.sequence("margins", [partial(law.declare, n=1) for law in laws])
        else:
            space.stack("margins", n, lambda inner, _: laws.declare(inner, 1))

    def guess(self, n: int) -> Params:
        if isinstance(self.margins, tuple):
            return {**self.copula.guess(n), "margins": tuple(law.guess(1) for law in self.margins)}
        stacked = {name: jnp.full(n, value) for name, value in self.margins.guess(1).items()}
        return {**self.copula.guess(n), "margins": stacked}

    def component(self, params: Params, index: Any) -> tuple[Distribution, Params]:
        if isinstance(self.margins, tuple):
            return self.margins[index], params["margins"][index]
        return self.margins, jax.tree.map(lambda leaf: leaf[index], params["margins"])

    def log_density(self, params: Params, z: Vectors) -> Scalars:
        """With uncorrelated latent draws."""
        link = link_of(Law(self, params, z.dtype), z.shape[-1])
        latent = link.to_latent(z)
        return link.law.log_density(latent) + link.log_slope(z, latent)

    def sample(self, params: Params, key: PRNGKeyArray, shape: Shape, dtype: DTypeLike) -> Array:
        link = link_of(Law(self, params, dtype), shape[-1])
        return link.from_latent(self.copula.sample(link.law.params, key, shape, dtype))

    def cdf(self, params: Params, z: Array) -> Array:
        """Of each component, along the last axis."""
        laws = (self.component(params, index) for index in range(z.shape[-1]))
        return jnp.stack([law.cdf(own, z[..., i]) for i, (law, own) in enumerate(laws)], axis=-1)


class Link(eqx.Module):
    """Between standardised residuals and the latent draws that a correlation model runs on.

    `law` is that of the latent draws. Without a copula they are the residuals themselves.
    """

    law: Law

    def to_latent(self, z: Vectors) -> Vectors:
        return z

    def from_latent(self, latent: Vectors) -> Vectors:
        return latent

    def log_slope(self, z: Vectors, latent: Vectors) -> Scalars | float:
        """What a density of the latent draws lacks to be one of the residuals."""
        return 0.0


def _by_series(function: Callable[[Tree, Array], Array], own: Tree, values: Vectors) -> Vectors:
    if isinstance(own, tuple):
        return jnp.stack([function(one, values[..., i]) for i, one in enumerate(own)], axis=-1)
    return jax.vmap(function, (0, -1), -1)(own, values)


class _CopulaLink(Link):
    scores: NormalScores
    margins: Tree  # the laws, stacked or in a tuple
    margin_scores: Tree

    def to_normal(self, z: Vectors) -> Vectors:
        return _by_series(lambda scores, z: scores.to_normal(z), self.margin_scores, z)

    def to_latent(self, z: Vectors) -> Vectors:
        return self.scores.from_normal(self.to_normal(z))

    def from_latent(self, latent: Vectors) -> Vectors:
        normal = self.scores.to_normal(latent)
        return _by_series(lambda scores, n: scores.from_normal(n), self.margin_scores, normal)

    def log_slope(self, z: Vectors, latent: Vectors) -> Scalars:
        own = _by_series(lambda law, z: law.log_density(z[..., None]), self.margins, z)
        return (own - self.law.log_density(latent[..., None])).sum(-1)


def link_of(law: Law, n: int) -> Any:
    if not isinstance(law.dist, Copula):
        return Link(law)
    shared = {name: leaf for name, leaf in law.params.items() if name != "margins"}
    latent = Law(law.dist.copula, shared, law.dtype)

    def one(index: int | Array) -> tuple[Law, NormalScores]:
        return law.component(index), normal_scores(law.component(index))

    margins: Tree
    scores: Tree
    if law.dist.margin_count:
        margins, scores = zip(*map(one, range(n)), strict=True)
    else:
        margins, scores = jax.vmap(one)(jnp.arange(n))
    return _CopulaLink(latent, normal_scores(latent), margins, scores)
