"""A likelihood's sums, from passes that step through time with many members side by side.

It is for hundreds of members or more on an accelerator. It keeps its sums in the loop's state,
and so moves 55 bytes for a GARCH's row where the logarithmic scan moves 830.
Each function is for one member, to be run under `vmap`.
Derivatives are taken of one row's step, which is then spelt out.
"""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from mgarch_jax.core.compat.tracing import is_literal
from mgarch_jax.core.kernels.linalg import matmul, outer
from mgarch_jax.core.passes.plain import Recurrence, Terms
from mgarch_jax.core.passes.spelt import spelt_scan
from mgarch_jax.core.types import Scalar, Tree

Coordinates = Float[Array, " P"]
_scan = partial(spelt_scan.scan, is_final=True)


class Sums(NamedTuple):
    """Over the rows. The outer product of scores is None if it would take another pass."""

    value: Scalar
    gradient: Coordinates
    outer_product: Float[Array, "P P"] | None


class Likelihood(NamedTuple):
    """`recurrence(params(x))`."""

    params: Callable[[Coordinates], Tree]
    recurrence: Callable[[Tree], Recurrence]

    def given(self, params: Tree) -> Recurrence:
        """With Python's numbers as arrays, which have tangents."""
        found = self.recurrence(params)

        def real(leaf: Any) -> Any:
            return leaf if isinstance(leaf, jax.Array) else np.asarray(leaf, found.weights.dtype)

        coefs, state = jax.tree.map(real, found.moving)
        return found._replace(coefs=coefs, state=state)

    def at(self, x: Coordinates) -> Recurrence:
        return self.given(self.params(x))


def _zeros(like: Tree, *lead: int) -> Tree:
    return jax.tree.map(lambda a: np.zeros((*lead, *jnp.shape(a)), jnp.result_type(a)), like)


def _add(first: Tree, second: Tree) -> Tree:
    return jax.tree.map(jnp.add, first, second)


def _no_terms(recurrence: Recurrence) -> Terms:
    row = jax.tree.map(itemgetter(0), recurrence.weighted_rows)
    shapes = jax.eval_shape(recurrence.weighted_step, *recurrence.moving, row)[1]
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


def _tangents(function: Callable[[Tree], Tree], params: Tree) -> list[Tree]:
    """For each leaf of `params`, the derivatives of `function` in its entries, on a leading axis.

    They are NumPy arrays, and so known, where a result is that leaf itself or does not read it.
    """
    leaves, structure = jax.tree.flatten(params)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(params)
    jaxpr, (results, result_structure) = traced.jaxpr, jax.tree.flatten(shapes)

    def of_leaf(at: int) -> Tree:
        source, leaf = jaxpr.invars[at], leaves[at]
        reached = {id(source)}
        for equation in jaxpr.eqns:
            if not reached.isdisjoint(map(id, equation.invars)):
                reached.update(map(id, equation.outvars))

        def alone(leaf: Array) -> list[Array]:
            moved = jax.tree.unflatten(structure, [*leaves[:at], leaf, *leaves[at + 1 :]])
            return jax.tree.leaves(function(moved))

        basis = np.eye(leaf.size, dtype=leaf.dtype).reshape(leaf.size, *leaf.shape)
        slopes = jax.vmap(lambda direction: jax.jvp(alone, (leaf,), (direction,))[1])(basis)

        def tangent(atom: Any, like: Any, slope: Array) -> Tree:
            if is_literal(atom) or id(atom) not in reached:
                return np.zeros((leaf.size, *like.shape), like.dtype)
            return basis if atom is source else slope

        return jax.tree.unflatten(result_structure, map(tangent, jaxpr.outvars, results, slopes))

    return [of_leaf(at) for at, leaf in enumerate(leaves) if leaf.size]


def _stacked(parts: list[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)


def _parted(stacked: Tree, sizes: list[int]) -> list[Tree]:
    ends = np.cumsum([0, *sizes])
    return [
        jax.tree.map(itemgetter(slice(*ends[at : at + 2])), stacked) for at in range(len(sizes))
    ]


def forward(likelihood: Likelihood, x: Coordinates) -> Sums:
    """All three in one pass, which carries a tangent for each parameter."""
    params = likelihood.params(x)
    # Tangents in the parameters themselves are mostly zeros and ones, unless those are padded.
    if ravel_pytree(params)[0].size > len(x):
        return forward(Likelihood(lambda x: x, likelihood.at), x)
    recurrence = likelihood.given(params)
    tangents = _tangents(lambda params: likelihood.given(params).moving, params)
    d_coefs, d_state = map(list, zip(*tangents, strict=True))
    sizes = [leaf.size for leaf in jax.tree.leaves(params) if leaf.size]
    rows, columns = np.triu_indices(sum(sizes))

    def step(given: Tree, carry: Tree, row: Tree) -> tuple[Tree, None]:
        (coefs, d_coefs), (state, d_state, sums) = given, carry
        along = partial(jax.jvp, partial(recurrence.weighted_step, row=row), (coefs, state))
        changes = _stacked(d_coefs), _stacked(d_state)
        (state, terms), (d_state, scores) = jax.vmap(along, out_axes=(None, 0))(changes)
        products = scores.loglik[rows] * scores.loglik[columns]
        return (state, _parted(d_state, sizes), _add(sums, (terms, scores, products))), None

    nothing = _no_terms(recurrence)
    sums = nothing, _zeros(nothing, sum(sizes)), np.zeros(len(rows), x.dtype)
    first = recurrence.state, d_state, sums
    last, _ = _scan(step, (recurrence.coefs, d_coefs), first, recurrence.weighted_rows)
    terms, scores, products = last[2]
    along = partial(jax.jvp, recurrence.total, (recurrence.coefs, terms))
    value, gradient = jax.vmap(along, out_axes=(None, 0))((_stacked(d_coefs), scores))
    places = np.zeros((sum(sizes),) * 2, int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    product = _with_cost(products[places], scores.loglik, gradient, recurrence)
    chain = jax.jacfwd(lambda x: ravel_pytree(likelihood.params(x))[0])(x).T
    return Sums(value, (chain * gradient[None]).sum(1), matmul(matmul(chain, product), chain.T))


def _with_cost(product: Array, scores: Array, gradient: Array, recurrence: Recurrence) -> Array:
    """The outer product once each row bears its share of the cost, which moves only their mean."""
    if recurrence.cost is None:
        return product
    return product + (outer(gradient) - outer(scores)) / recurrence.weights.sum()


def reverse(likelihood: Likelihood, x: Coordinates) -> Sums:
    """One pass keeps each row's state, and one back works each step out again from it."""
    recurrence = likelihood.at(x)
    (coefs, first), rows = recurrence.moving, recurrence.weighted_rows

    def ahead(coefs: Tree, carry: Tree, row: Tree) -> tuple[Tree, Tree]:
        state, terms = recurrence.weighted_step(coefs, carry[0], row)
        return (state, _add(carry[1], terms)), carry[0]

    def back(given: Tree, carry: Tree, row: Tree) -> tuple[Tree, None]:
        (coefs, by_terms), (by_coefs, by_state), (state, row) = given, carry, row
        pull = jax.vjp(partial(recurrence.weighted_step, row=row), coefs, state)[1]
        more, by_state = pull((by_state, by_terms._replace(loglik=jnp.ones((), x.dtype))))
        return (_add(by_coefs, more), by_state), None

    (_, terms), states = _scan(ahead, coefs, (first, _no_terms(recurrence)), rows)
    value, (by_cost, by_terms) = jax.value_and_grad(recurrence.total, (0, 1))(coefs, terms)
    nothing = _zeros((coefs, first))
    (by_coefs, by_first), _ = _scan(back, (coefs, by_terms), nothing, (states, rows), reverse=True)
    pull = jax.vjp(lambda x: likelihood.at(x).moving, x)[1]
    return Sums(value, pull((_add(by_coefs, by_cost), by_first))[0], None)


def outer_product(likelihood: Likelihood, x: Coordinates) -> Float[Array, "P P"]:
    """For many parameters: the directions go side by side too, and each row's scores are kept."""
    recurrence = likelihood.at(x)
    nothing = _no_terms(recurrence).figures

    def step(coefs: Tree, carry: Tree, row: Tree) -> tuple[Tree, Scalar]:
        one_row = partial(recurrence.weighted_step, row=row)
        primals, tangents = zip(coefs, carry[0], strict=True)
        (state, terms), (d_state, scores) = jax.jvp(one_row, primals, tangents)
        return ((state, d_state), _add(carry[1], (terms.figures, scores.figures))), scores.loglik

    def along(direction: Coordinates) -> Array:
        moved = jax.jvp(lambda x: likelihood.at(x).moving, (x,), (direction,))
        coefs, state = zip(*moved, strict=True)
        first = state, (nothing, nothing)
        (_, figures), scores = _scan(step, coefs, first, recurrence.weighted_rows)
        if recurrence.cost is None:
            return scores
        primals, tangents = zip(coefs, figures, strict=True)
        return scores - recurrence.weights * jax.jvp(recurrence.cost, primals, tangents)[1]

    scores = jax.vmap(along)(jnp.eye(len(x), dtype=x.dtype))
    return scores @ scores.T
