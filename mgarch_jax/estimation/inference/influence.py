"""Each row's effect on the solver's coordinates, under each kind of covariance."""

from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float

from mgarch_jax.core.kernels.linalg import small_product
from mgarch_jax.core.passes import choose
from mgarch_jax.estimation.inference.equations import Linearisation
from mgarch_jax.estimation.plan import Plan
from mgarch_jax.estimation.solvers.problem import Mask, restrict

Kind = Literal["robust", "hessian", "opg", "hac", "expected"]
KINDS: tuple[Kind, ...] = ("robust", "hessian", "opg", "hac", "expected")


def coordinate_influence(
    plan: Plan, linear: Linearisation, still: Mask, kind: Kind
) -> tuple[Float[Array, "K T"], Mask]:
    """Each row's effect on the coordinates, and the coordinates for which that is undefined.

    The Jacobian is block triangular, so the stages are solved in turn.
    """
    influence, undefined = linear.scores[:0], still[:0]
    for block, span in zip(plan.blocks, plan.spans, strict=True):
        shape, rows = (block.stage.members, block.size), still[span]
        within = linear.curvature[span, span]
        scores, through_targets = (jnp.where(rows[:, None], 0, part[span]) for part in linear[1:])
        own = jax.vmap(lambda slab, member: slab[:, member])(
            within.reshape(*shape, *shape), np.arange(shape[0])
        )
        own, root, scores = _own_terms(own, scores.reshape(*shape, -1), rows.reshape(shape), kind)
        fails = ~(jnp.isfinite(root).all((1, 2)) & jnp.isfinite(scores).all((1, 2)))
        pushes = scores.reshape(through_targets.shape) + through_targets
        if span.start:
            earlier = linear.curvature[span, : span.start]
            earlier = jnp.where(rows[:, None] | still[None, : span.start], 0, earlier)
            # A stage that leans on one without a covariance has none either.
            fails |= _depends_on(earlier, undefined).reshape(shape).any(1)
            pushes -= earlier @ influence
        if block.stage.sequential:
            solved, broken = _solve_in_sequence(restrict(within, rows), own, pushes, fails, rows)
        else:
            solved = _solved(root, pushes.reshape(scores.shape)).reshape(pushes.shape)
            broken = jnp.repeat(fails, block.size) & ~rows
            solved = jnp.where((broken | rows)[:, None], 0, solved)
        influence, undefined = jnp.vstack([influence, solved]), jnp.append(undefined, broken)
    return influence, undefined


def _solved(roots: Float[Array, "M P P"], sides: Float[Array, "M P T"]) -> Array:
    if not choose.is_wide():
        return cho_solve((roots, True), sides)
    # A GPU's library is not made for thousands of right-hand sides to each tiny matrix.
    identity = jnp.broadcast_to(jnp.eye(roots.shape[-1], dtype=roots.dtype), roots.shape)
    return jax.vmap(small_product)(cho_solve((roots, True), identity), sides)


def _own_terms(
    curvature: Float[Array, "M P P"], scores: Float[Array, "M P T"], still: Array, kind: Kind
) -> tuple[Array, Array, Array]:
    """Each member's curvature, its Cholesky factor and its scores, as `kind` has them."""
    outer_product = jax.vmap(restrict)(scores @ scores.mT, still)
    curvature = outer_product if kind == "opg" else jax.vmap(restrict)(curvature, still)
    root = jnp.linalg.cholesky(curvature)
    if kind == "hessian":
        # Give the scores the variance that the information equality says they have.
        scores = root @ solve_triangular(jnp.linalg.cholesky(outer_product), scores, lower=True)
    return curvature, root, scores


def _solve_in_sequence(
    within: Array, own: Float[Array, "M P P"], pushes: Array, fails: Array, still: Mask
) -> tuple[Array, Mask]:
    """For a stage whose members each lean on those before."""
    members, size, _ = own.shape
    index = np.arange(members * size).reshape(members, size)
    within = within.at[index[:, :, None], index[:, None, :]].set(own)

    def spread_on(_: Array, fails: Array) -> Array:
        leans = _depends_on(within, jnp.repeat(fails, size) & ~still)
        return fails | leans.reshape(members, size).any(1)

    broken = jnp.repeat(lax.fori_loop(1, members, spread_on, fails), size) & ~still
    pushes = jnp.where((broken | still)[:, None], 0, pushes)
    return jnp.linalg.solve(restrict(within, broken), pushes), broken


def _depends_on(jacobian: Array, coordinates: Mask) -> Bool[Array, " D"]:
    return ((jacobian != 0) & coordinates[None]).any(1)
