"""All that decides a cell's replications, and any one of them again as a `Fit`."""

import hashlib
import json
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from mgarch_jax.core import trees
from mgarch_jax.core.types import Tree
from mgarch_jax.data.table import Table
from mgarch_jax.fitted import host, padding, programs
from mgarch_jax.fitted.fit import Fit
from mgarch_jax.fitted.fitting import warn_of_failure
from mgarch_jax.fitted.record import record_of
from mgarch_jax.fitted.saving import specs
from mgarch_jax.pure.arguments import search_request
from mgarch_jax.statistics.member import Own, Statistic
from mgarch_jax.studies.monte_carlo.estimators import Estimator
from mgarch_jax.studies.monte_carlo.samples import Sampler, Values, one_sample


def digest(plain: Any) -> str:
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()


def listed(tree: Tree) -> list[Any]:
    leaves = trees.leaves_by_path(tree or {})
    return sorted((str(path), leaf.tolist()) for path, leaf in leaves.items())


def _encoded(value: Any) -> Any:
    if isinstance(value, Own):
        return specs.encode(value.function)
    if isinstance(value, Statistic):
        return [value.of_member.__name__, *map(_encoded, value.options)]
    return specs.encode(value)


class Recipe(NamedTuple):
    sampler: Sampler
    values: Values
    key_data: np.ndarray
    x: Table
    estimators: dict[str, Estimator]

    @property
    def width(self) -> int:
        return sum(estimator.width for estimator in self.estimators.values())

    def split(self, outcomes: np.ndarray) -> list[np.ndarray]:
        ends = np.cumsum([estimator.width for estimator in self.estimators.values()])
        return np.split(outcomes, ends[:-1], axis=1)

    def _described(self) -> list[Any]:
        sampler, estimators = self.sampler, self.estimators.values()
        drawn = [specs.encode(sampler.model), listed(self.values.params), self.key_data.tolist()]
        drawn += [self.x.values.tolist(), sampler.burn]
        fitted = [(specs.encode(e.plan.model), e.plan.method, listed(e.fixed)) for e in estimators]
        kind, *kinds = (e.kind for e in estimators)
        further = {
            "hold_back": sampler.hold_back,
            "draw": _encoded(sampler.draw),
            "settings": [*map(_encoded, sampler.plain), *listed(self.values.numbers)],
            "kinds": kinds if set(kinds) - {kind} else None,
        }
        for at, e in enumerate(estimators):
            further[f"start {at}"], further[f"search {at}"] = listed(e.start), e.search
            further[f"statistics {at}"] = [*map(_encoded, e.statistics), *e.statistic_labels]
        # What is not in use is left out, so that a further option leaves old checkpoints valid.
        further = {name: value for name, value in further.items() if value}
        return [drawn, fitted, kind, *([further] if further else [])]

    @property
    def fingerprint(self) -> str:
        """Of all that decides replication i, which the other cells and replications do not."""
        return digest(self._described())

    @property
    def holds_own_code(self) -> bool:
        return '"custom":' in json.dumps(self._described())

    def searching(self, search: Any) -> "Recipe":
        """With this `search` for each estimator that has none of its own."""
        each = {name: e._replace(search=e.search or search) for name, e in self.estimators.items()}
        return self._replace(estimators=each)

    def fit(self, index: int, name: str) -> Fit:
        sampler, estimator, x = self.sampler, self.estimators[name], self.x
        with host.float64(), jax.threefry_partitionable(sampler.is_partitionable):
            drawn = one_sample(sampler, self.key_data, x.values, self.values, np.int64(index))
            y, own_x = host.to_numpy(drawn)
            x = replace(x, values=x.values if own_x is None else own_x).rows(slice(sampler.n))
            table = Table(y[: sampler.n], x.row_labels)
            request = search_request(estimator.plan, estimator.start, estimator.search, np.float64)
            seen = padding.observe(table.values, x.values)
            found, surveys = programs.estimate(estimator.plan, seen, request, estimator.fixed, None)
        record = record_of(estimator.plan, host.to_numpy(found), surveys, estimator.fixed, table, x)
        warn_of_failure(record)
        return Fit(record)
