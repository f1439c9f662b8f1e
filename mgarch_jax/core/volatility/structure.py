"""The structure of a recursion, and the passes over all rows that follow from it."""

from typing import TYPE_CHECKING, cast, final

import jax
import jax.numpy as jnp

from mgarch_jax.core.data import Sample
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.errors import InputError
from mgarch_jax.core.forms import Amended, Latent, Path, PathForm, Quadratic, QuadraticKind, Steps
from mgarch_jax.core.gaps import Seen
from mgarch_jax.core.passes import choose
from mgarch_jax.core.types import Matrices, Params, RegressorRow, Rows, Tree, Vector
from mgarch_jax.core.volatility.covariates import Covariates

if TYPE_CHECKING:
    from mgarch_jax.core.volatility import Volatility


class Structure(Covariates):
    """Each default follows from `step` and `covariance`. An override must give the same numbers."""

    @property
    def methods_with_gaps(self) -> tuple[str, ...]:
        """The estimators that it offers for data with gaps. The first is the default."""
        return ()

    def partial_step(self, coefs: Params, state: Tree, e: Vector, seen: Seen) -> Tree:
        """The mean of `step`, given the entries of `e` that were `seen`. The others are zero."""
        raise InputError(f'{self} has no partial_step for rows with gaps. Pass missing="drop".')

    def path_form(self, coefs: Params, state: Tree, sample: Sample) -> PathForm:
        """The form of the states from which each row's covariance is read."""

        def step(coefs: Params, state: Tree, row: tuple[Vector, RegressorRow, Tree]) -> Tree:
            e, x, presence = row
            if presence is None:
                return self.step(coefs, self.enter(coefs, state, x), e)
            after = self.partial_step(coefs, self.enter(coefs, state, x), e, presence.seen)
            # A late starter's own recursion begins on its first row.
            return jax.tree.map(lambda *pair: jnp.where(presence.listed.any(), *pair), after, state)

        steps = Steps(step, coefs, state, (sample.e, sample.x, sample.presence))
        return self._entered(steps, coefs, sample)

    def _entered(self, form: PathForm, coefs: Params, sample: Sample) -> PathForm:
        enter = jax.vmap(self.enter, (None, 0, 0))
        return Amended(form, lambda last, states: (last, enter(coefs, states, sample.x)))

    def latent_form(self, coefs: Params, state: Tree, sample: Sample, law: Law) -> Latent | None:
        """Its likelihood as that of other draws, if it has such a form."""
        return None

    @property
    def quadratic_kind(self) -> QuadraticKind | None:
        """The kind of its `quadratic_form`, if it has one."""
        return None

    def quadratic_form(self, coefs: Params, state: Tree, sample: Sample) -> Quadratic:
        raise NotImplementedError

    def covariances(self, coefs: Params, states: Tree, length: int) -> Matrices:
        return jax.vmap(lambda state: self.covariance(coefs, state), axis_size=length)(states)

    def log_density(self, coefs: Params, states: Tree, sample: Sample, law: Law) -> Rows:
        """Each row's log density given its state. Override it with any closed form."""
        covariances = self.covariances(coefs, states, len(sample.e))
        rows = law.log_likelihood(sample.e, covariances, sample.presence)
        return rows + self.measure_density(coefs, states, sample) if self.measure_columns else rows

    @final
    def run(self, coefs: Params, state: Tree, sample: Sample) -> Path:
        """The last state, and the state from which each row's covariance is read."""
        is_parallel = sample.parallel and sample.presence is None
        return choose.path(self.path_form(coefs, state, sample), is_parallel)

    @final
    def loglik(self, coefs: Params, state: Tree, sample: Sample, law: Law) -> Rows:
        """Each row's log density, in memory that does not grow as `T N^2`."""
        return choose.loglik(cast("Volatility", self), coefs, state, sample, law)
