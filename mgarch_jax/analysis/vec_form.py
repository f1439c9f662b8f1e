"""The VEC form of the models that have one, and impulse responses."""

from dataclasses import replace

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from mgarch_jax.core.errors import InputError
from mgarch_jax.core.kernels.linalg import vech, vech_operator
from mgarch_jax.core.process import Process
from mgarch_jax.core.types import Matrices, Matrix, Params, Tree, Vector
from mgarch_jax.models.model import Model
from mgarch_jax.models.multivariate.bekk import BEKK
from mgarch_jax.models.multivariate.factor import Factors
from mgarch_jax.models.multivariate.vec import DVEC, VEC, vec_form
from mgarch_jax.models.univariate.garch import GARCH


def _is_plain_garch(process: object) -> bool:
    return isinstance(process, GARCH) and not process.regressors


def check_vec_form(model: Model) -> None:
    process = model.volatility
    if not (
        isinstance(process, VEC | DVEC)
        or (isinstance(process, BEKK) and not process.asymmetry)
        or (isinstance(process, Factors) and _is_plain_garch(process.variance.spec))
        or _is_plain_garch(process)
    ):
        raise InputError(
            f"{type(process).__name__} as specified has no VEC form. GARCH, symmetric BEKK, "
            "DVEC, VEC and factor models of GARCH factors do."
        )


def _factor_form(coefs: Params) -> Params:
    factors, loadings = coefs["t"]["margins"], coefs["B"]
    operators = vech_operator(loadings.T[:, :, None] * coefs["F"].T[:, None, :])
    return {
        "omega": vech(coefs["Psi"] + loadings * factors["omega"][None] @ loadings.T),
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


def symmetric_root(covariance: Matrix) -> Matrix:
    values, vectors = jnp.linalg.eigh(covariance)
    return vectors * jnp.sqrt(values)[None] @ vectors.T


def impulse_response(process: Process, state: Tree, e: Vector, horizon: int) -> Matrices:
    """`E[H | e] - E[H]` for each of the `horizon` rows after the shock."""
    volatility, coefs = process.volatility, process.coefs

    def one_step(pair: tuple[Tree, Tree], _: None) -> tuple[tuple[Tree, Tree], Array]:
        shocked, usual = pair
        gap = volatility.covariance(coefs, shocked) - volatility.covariance(coefs, usual)
        return (
            volatility.expected_step(coefs, shocked),
            volatility.expected_step(coefs, usual),
        ), gap

    first = volatility.step(coefs, state, e), volatility.expected_step(coefs, state)
    return lax.scan(one_step, first, length=horizon)[1]
