"""A plan's parameters as one unconstrained vector, with the Jacobian of that map."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from mgarch_jax.core import trees
from mgarch_jax.core.constraints import layouts, transforms
from mgarch_jax.core.constraints.space import Space
from mgarch_jax.core.data import Scale
from mgarch_jax.core.errors import InputError
from mgarch_jax.core.kernels.linalg import diagonal, outer
from mgarch_jax.core.types import Matrix, Params, Scalar, Tree, Vector
from mgarch_jax.estimation.inference.sandwich import distinct
from mgarch_jax.estimation.plan import Plan, Setting, flatten

Free = Float[Array, " P"]


class Bijection:
    """The vector holds the plan's `moving` coordinates, and then those of any freed `targets`.

    `squash` takes it into the box between `lower` and `upper`, and the plan from there.
    """

    def __init__(
        self,
        plan: Plan,
        setting: Setting,
        moving: tuple[int, ...] | None = None,
        targets: tuple[trees.Path, ...] = (),
    ) -> None:
        self.plan, self.setting = plan, setting
        self._targets = {path: plan.target_layouts[path] for path in targets}
        point, extra = plan.locate({}, setting), self._target_space().chart
        lower, upper, held = plan.box(point, setting)
        self._moving = np.arange(len(lower)) if moving is None else np.array(moving, int)
        self._blank, self._unravel = ravel_pytree(point)
        self._unravel_targets = ravel_pytree(extra.coordinates)[1]
        self.lower = self._joined(lower, extra.lower)
        self.upper = self._joined(upper, extra.upper)
        # A traced fixed value is taken to have no NaN, which only now can be checked.
        self._is_sound = None if moving is None else held.at[self._moving].set(True).all()

    def _joined(self, own: Array, targets: Tree) -> Free:
        own = own if len(own) == len(self._moving) else own[self._moving]
        return flatten([own, targets]) if targets else own

    def _target_space(self, coordinates: Tree = None, values: Tree = None) -> Space:
        space = Space(self.setting.data.y.dtype, coordinates, values)
        for path, layout in self._targets.items():
            _declare_target(space, path, layout, self.setting.data.scale)
        return space

    def _given(self, inside: Free) -> Params:
        own, extra = inside[: len(self._moving)], inside[len(self._moving) :]
        own = own if len(own) == len(self._blank) else self._blank.at[self._moving].set(own)
        given = self.plan.given(self._unravel(own), self.setting)
        if not self._targets:
            return given
        found = self._target_space(self._unravel_targets(extra)).chart.params
        freed = {path: found[str(path)] for path in self._targets}
        return trees.rebuild(self.plan.template, {**trees.leaves_by_path(given), **freed})

    def _entries(self, params: Params) -> Free:
        """The entry that each coordinate stands for."""
        leaves, own = trees.leaves_by_path(params), [block.entries for block in self.plan.blocks]
        owned = self.plan.flat(params, self.lower.dtype)[np.concatenate(own, axis=None)]
        extra = {str(at): layouts.extract(lay, leaves[at]) for at, lay in self._targets.items()}
        return self._joined(owned, extra)

    def _checked(self, tree: Tree, is_right: Tree = True) -> Tree:
        is_right &= True if self._is_sound is None else self._is_sound
        return jax.tree.map(lambda leaf: jnp.where(is_right, leaf, jnp.nan), tree)

    def squash(self, free: Free) -> Free:
        return transforms.squash(free, self.lower, self.upper)

    def forward(self, free: Free) -> Params:
        given = self._checked(self._given(self.squash(free)))
        return self.plan.model.with_targets(given, self.setting.data)

    def locate(self, params: Params) -> Free:
        """The nearest point in the box."""
        leaves = trees.leaves_by_path(params)
        extra = self._target_space(values={str(path): leaves[path] for path in self._targets})
        own = flatten(self.plan.locate(params, self.setting))
        return self._joined(own, extra.chart.coordinates)

    def inverse(self, params: Params) -> Free:
        """NaN if no vector leads back to `params`."""
        inside, covered = self.locate(params), {**self.plan.layouts, **self._targets}
        typical = self.squash(jnp.full_like(inside, 0.5))
        # Sizes alone, since some matrices' signs are arbitrary.
        given, kept, usual = (
            jnp.abs(distinct(covered, trees.leaves_by_path(tree)))
            for tree in (params, self._given(inside), self._given(typical))
        )
        slack = 100 * transforms.margin(inside.dtype) * (given + usual)
        free = transforms.unsquash(inside, self.lower, self.upper)
        return self._checked(free, (jnp.abs(given - kept) <= slack).all())

    def log_slope(self, free: Free) -> Scalar:
        """The log determinant of `squash`."""
        return transforms.log_slope(free, self.lower, self.upper).sum()

    def log_det_jacobian(self, free: Free) -> Scalar:
        slopes = jax.jacfwd(lambda inside: self._entries(self._given(inside)))(self.squash(free))
        return self._checked(jnp.linalg.slogdet(slopes)[1] + self.log_slope(free))


def _declare_target(space: Space, path: trees.Path, layout: layouts.Layout, scale: Scale) -> None:
    """A variance, a covariance matrix or a correlation matrix."""
    name, is_level = str(path), path[-1] == "S"
    if layout.ndim == 2 and np.array_equal(layout, layouts.symmetric(len(layout), diagonal=False)):
        space.correlation(name, len(layout))
    elif layout.ndim == 2 and np.array_equal(layout, layouts.symmetric(len(layout))):
        unit = scale.y if is_level else jnp.ones(len(layout), space.dtype)
        space.mapped(name, layout, partial(_definite, unit), partial(_log_factor, unit))
    elif is_level and layout.ndim < 2:
        series = next((key for key in path if isinstance(key, int)), 0)
        variance = (scale.y if layout.ndim else scale.y[series]) ** 2
        space.mapped(name, layout, lambda c: variance * jnp.exp(c), lambda v: jnp.log(v / variance))
    else:
        raise InputError(
            f"targets=True frees variances, covariances and correlations, and "
            f"{trees.describe('params', path)} is none of them. Give it in fixed=."
        )


def _definite(unit: Vector, coordinates: Matrix) -> Matrix:
    factor = jnp.tril(coordinates, -1) + jnp.diag(jnp.exp(diagonal(coordinates)))
    return factor @ factor.T * outer(unit)


def _log_factor(unit: Vector, matrix: Matrix) -> Matrix:
    factor = jnp.linalg.cholesky(matrix / outer(unit))
    below = jnp.tril(factor, -1)
    return below + below.T + jnp.diag(jnp.log(diagonal(factor)))
