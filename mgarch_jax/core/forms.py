"""What a process can say of its own structure. `passes.choose` picks the pass that suits each."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array

from mgarch_jax.core.data import Sample
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.types import Panel, Params, Rows, Scalar, Tree

if TYPE_CHECKING:
    from mgarch_jax.core.volatility import Volatility

# The last state, and the one before each row.
Path = tuple[Tree, Tree]


class Steps(NamedTuple):
    """`state <- step(coefs, state, rows[t])`, where `step` closes over nothing that is traced.

    An array's entries outside any `support`, a mask of its last axes, are always zero.
    """

    step: Callable[[Tree, Tree, Tree], Tree]
    coefs: Tree
    state: Tree
    rows: Tree
    support: np.ndarray | None = None


class Linear(NamedTuple):
    """`state <- carry(coefs, state) + push(rows[t])`, where `carry` is linear in the state.

    It is `elementwise` if `carry` mixes only the state's leading axis.
    """

    carry: Callable[[Tree, Array], Array]
    coefs: Tree
    state: Array
    rows: Tree
    push: Callable[[Tree], Array] = lambda row: row
    elementwise: bool = False


class Convolution(NamedTuple):
    """A level that is `intercept + sum_j weights[j] news[t - 1 - j]`.

    Entry k of the state is what the past adds to the level k rows ahead. It is also `otherwise`.
    """

    weights: Array
    intercept: Scalar
    state: Array
    news: Rows
    otherwise: "PathForm"


class Part(NamedTuple):
    """The path of another process, on rows that do not depend on it."""

    process: "Volatility"
    coefs: Params
    state: Tree
    sample: Sample


class Cascade(NamedTuple):
    """A pair of states, of which the `second` is driven by the states of the `first`."""

    first: "PathForm"
    second: Callable[[Tree], "PathForm"]


class Separate(NamedTuple):
    """A tuple of states that do not touch."""

    forms: tuple["PathForm", ...]


class Stacked(NamedTuple):
    """States on a leading axis that do not touch, each of the `form` of its `operands`."""

    form: Callable[..., "PathForm"]
    operands: tuple[Tree, ...]


class Amended(NamedTuple):
    """`amend(last, states)` of another form's path."""

    form: "PathForm"
    amend: Callable[[Tree, Tree], Path]


PathForm: TypeAlias = Steps | Linear | Convolution | Part | Cascade | Separate | Stacked | Amended


class Latent(NamedTuple):
    """A likelihood that is the density of some `draws` under `law`, plus a `log_slope`.

    The draws follow another process, or are an array whose rows have the identity for covariance.
    """

    draws: Part | Panel
    law: Law
    log_slope: Rows | Scalar


class QuadraticKind(NamedTuple):
    """Whether its weights are numbers, matrices that act `"entrywise"`, or `"full"`.

    If it `is_correlation`, a row's covariance is the level scaled to a unit diagonal.
    """

    weights: Literal["scalar", "entrywise", "full"]
    is_correlation: bool = False


class Quadratic(NamedTuple):
    """`H <- intercept + memory H + sum_i weights[i] s s'`, for `s = shocks[i][t]`, from `first`.

    If the kind is `"full"`, levels are `vech H` and `memory` a matrix on them, and a term is
    `W s s' W'`. With a `target`, there is one term and the intercept is `(1 - memory - weight)`
    times that.
    """

    kind: QuadraticKind
    first: Array
    intercept: Array
    memory: Array
    weights: tuple[Array, ...]
    shocks: tuple[Panel, ...]
    target: Array | None = None
