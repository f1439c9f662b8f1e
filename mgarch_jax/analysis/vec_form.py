"""The VEC and BEKK forms of the models that have them."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array

from mgarch_jax.core.errors import InputError
from mgarch_jax.core.kernels.linalg import cholesky, vech, vech_operator
from mgarch_jax.core.types import Params, Tree
from mgarch_jax.models.distributions import Independent
from mgarch_jax.models.model import Model
from mgarch_jax.models.multivariate.bekk import BEKK
from mgarch_jax.models.multivariate.factor import is_plain_garch, least_covariance
from mgarch_jax.models.multivariate.factor_structure import Factors
from mgarch_jax.models.multivariate.vec import DVEC, VEC, vec_form


def has_vec_form(model: Model) -> bool:
    process = model.volatility
    return not process.columns(0) and (
        isinstance(process, VEC | DVEC)
        or (isinstance(process, BEKK) and not process.asymmetry)
        or is_plain_garch(process.variance.spec if isinstance(process, Factors) else process)
    )


def check_vec_form(model: Model) -> None:
    if not has_vec_form(model):
        raise InputError(
            f"{type(model.volatility).__name__} as specified has no VEC form. GARCH, symmetric "
            "BEKK, DVEC, VEC and factor models of GARCH factors do, without regressors."
        )


def _factor_terms(coefs: Params) -> Array:
    """`b_k f_k'` for each factor."""
    return coefs["B"].T[:, :, None] * coefs["F"].T[:, None, :]


def _factor_form(coefs: Params) -> Params:
    factors, operators = coefs["t"]["margins"], vech_operator(_factor_terms(coefs))
    return {
        "omega": vech(least_covariance(coefs)),
        "A": jnp.tensordot(factors["alpha"], operators, (0, 0)),
        "B": jnp.tensordot(factors["beta"], operators, (0, 0)),
    }


def to_vec(model: Model, params: Params, dtype: Tree) -> tuple[Model, Params]:
    check_vec_form(model)
    process, coefs = model.volatility, model.bind(params, dtype).coefs
    form = _factor_form(coefs) if isinstance(process, Factors) else vec_form(process, coefs)  # type: ignore[arg-type]
    return replace(model, volatility=VEC(len(form["A"]), len(form["B"]))), {
        **params,
        "volatility": form,
    }


def to_bekk(model: Model, params: Params, dtype: Tree) -> tuple[Model, Params]:
    if not (isinstance(model.volatility, Factors) and has_vec_form(model)):
        raise InputError("Only a factor model of plain GARCH factors converts to a BEKK.")
    if isinstance(model.dist, Independent):
        raise InputError("An Independent law belongs to the factors, which a BEKK does not have.")
    coefs = model.bind(params, dtype).coefs
    factors, terms = coefs["t"]["margins"], _factor_terms(coefs)

    def identified(weights: Array) -> Array:
        """Any rotation of a lag's terms gives the same `H`. This one has the BEKK's zeros."""
        scaled = jnp.sqrt(weights.T)[..., None] * terms.reshape(1, len(terms), -1)
        upper = jnp.linalg.qr(scaled, mode="r")
        upper *= jnp.where(jnp.diagonal(upper, axis1=1, axis2=2) < 0, -1, 1).astype(dtype)[
            ..., None
        ]
        return upper.reshape(len(upper), *terms.shape[len(terms) == 1 :])

    form = {"A": identified(factors["alpha"]), "B": identified(factors["beta"])}
    bekk = BEKK(len(form["A"]), len(form["B"]), k=len(terms))
    form["C"] = cholesky(least_covariance(coefs))
    return replace(model, volatility=bekk), {**params, "volatility": form}
