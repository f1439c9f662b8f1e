"""The parameters as one unconstrained vector."""

from dataclasses import dataclass, field, replace
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mgarch_jax.compiling.program import compiled
from mgarch_jax.core import trees
from mgarch_jax.core.compat.tracing import eagerly, is_traced
from mgarch_jax.core.constraints import layouts
from mgarch_jax.core.data import Data, Scale
from mgarch_jax.core.errors import InputError, check_flag
from mgarch_jax.core.types import Params, Scalar, Tree
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.estimation.bijection import Bijection
from mgarch_jax.estimation.plan import Plan, Setting
from mgarch_jax.models.model import Model
from mgarch_jax.pure import arguments
from mgarch_jax.pure.arguments import Observations, planned


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Bijector:
    """A map from all of R^`size` onto a model's parameters. It is a pytree."""

    _seen: Observations
    _fixed: Params
    # With none, the scale follows the data, and so does its derivative.
    _scale: Scale | None
    _plan: Plan = field(metadata={"static": True})
    _moving: tuple[int, ...] | None = field(metadata={"static": True})
    _targets: tuple[trees.Path, ...] = field(metadata={"static": True})

    @property
    def size(self) -> int:
        """The length of the unconstrained vector."""
        plan = self._plan
        own = plan.spans[-1].stop if self._moving is None else len(self._moving)
        return own + sum(layouts.size(plan.target_layouts[path]) for path in self._targets)

    def forward(self, free: Tree) -> Params:
        """The parameters at the vector `free`. Targets that are not freed come from the data."""
        return _apply("forward", self, self._vector(free))

    def inverse(self, params: Tree) -> Array:
        """The vector that gives `params`. It is NaN if they break a constraint or a fixed value."""
        sizes, dtype = self._seen.sizes, self._seen.y.dtype
        return _apply(
            "inverse", self, arguments.parameters(self._plan.model, params, *sizes, dtype)
        )

    def log_det_jacobian(self, free: Tree) -> Scalar:
        """`log |det|` of the derivative in `free` of the distinct entries that it moves."""
        return _apply("log_det_jacobian", self, self._vector(free))

    def _vector(self, free: Tree) -> Array:
        xp = jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(free)) else np
        free = xp.asarray(free, self._seen.y.dtype)
        if free.shape != (self.size,):
            raise InputError(f"free has shape {free.shape}; this model needs {(self.size,)}.")
        return free

    def __repr__(self) -> str:
        return f"<Bijector of {self.size} free parameters>"


def bijection_of(bijector: Bijector) -> Bijection:
    """Its mathematics, for use inside a compiled program."""
    data, scale = bijector._seen.data, bijector._scale
    scale = scale or Scale.of(data.y, data.x, data.weights, data.presence and data.presence.seen)
    setting = Setting(replace(data, scale=scale), bijector._fixed)
    return Bijection(bijector._plan, setting, bijector._moving, bijector._targets)


@compiled("method")
def _apply(method: str, bijector: Bijector, given: Tree) -> Tree:
    return getattr(bijection_of(bijector), method)(given)


@compiled(is_hasty=True)
def _frozen_scale(seen: Observations) -> Scale:
    return seen.data.scale


@compiled("plan", is_hasty=True)
def _held(plan: Plan, fixed: Params) -> Array:
    setting = Setting(Data.of(jnp.ones((2, plan.n)), jnp.ones((2, plan.k))), fixed)
    return plan.box(plan.locate({}, setting), setting)[2]


@lru_cache(maxsize=256)
def _moving(plan: Plan, held: tuple[bool, ...]) -> tuple[int, ...]:
    with eagerly():
        flat = np.where(held, 0, np.nan).astype(jnp.result_type(float))
        is_held = np.asarray(_held(plan, trees.rebuild(plan.template, plan.unflat(flat))))
    return tuple(np.flatnonzero(~is_held).tolist())


def bijector_for(plan: Plan, seen: Observations, fixed: Params, targets: bool) -> Bijector:
    named = trees.leaves_by_path(fixed)
    known = {at: np.zeros(v.shape) if is_traced(v) else np.asarray(v) for at, v in named.items()}
    held = ~np.isnan(plan.flat(trees.rebuild(plan.template, known), np.float64))
    freed = tuple(path for path in plan.target_layouts if targets and path not in named)
    found = Bijector(seen, fixed, _frozen_scale(seen), plan, _moving(plan, tuple(held)), freed)
    if not found.size:
        raise InputError("fixed holds every parameter, so nothing is left to move.")
    if freed:
        jax.eval_shape(lambda found: bijection_of(found).lower, found)
    return found


def bijector(
    model: Model | Volatility,
    y: Tree,
    *,
    x: Tree = None,
    fixed: Tree = None,
    targets: bool = False,
    observed: Tree = None,
) -> Bijector:
    """The map from an unconstrained vector to the parameters, for your own optimiser or sampler.

    The vector is in units of `y` and `x` as they are now, and no derivative moves those units. It
    leaves out what is `fixed`. With `targets` it also holds them, as variances, covariance matrices
    or correlation matrices.
    """
    check_flag("targets", targets)
    plan, seen = planned(model, y, None, x, None, None, observed)
    fixed = arguments.partial_parameters("fixed", plan, fixed, seen.y.dtype)
    return bijector_for(plan, seen, fixed, targets)


def following_bijector(model: Model | Volatility, y: Tree, x: Tree, observed: Tree) -> Bijector:
    """One whose units follow the data, under a derivative too."""
    plan, seen = planned(model, y, None, x, None, None, observed)
    return Bijector(seen, {}, None, plan, None, ())
