"""What every result of a batch is: a sequence of members, each with a name and a status."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from mgarch_jax.core.errors import InputError
from mgarch_jax.data.alerts import ConvergenceWarning, MGARCHWarning, warn
from mgarch_jax.estimation.status import Status

T = TypeVar("T")


class Batch(Sequence[T]):
    """A position or a name gives one member. A slice, a mask or a list gives a smaller batch."""

    def __init__(self, names: pd.Index, codes: np.ndarray) -> None:
        self._names, self._codes = names, codes

    @abstractmethod
    def _member(self, position: int) -> T: ...

    @abstractmethod
    def _take(self, positions: np.ndarray) -> Self: ...

    def __len__(self) -> int:
        return len(self._names)

    def __iter__(self) -> Iterator[T]:
        return map(self._member, range(len(self)))

    def __getitem__(self, which: Any) -> Any:
        if isinstance(which, Integral):
            return self._member(range(len(self))[int(which)])
        if isinstance(which, slice | list | np.ndarray | pd.Series | pd.Index):
            return self._take(self._positions(which))
        # A date may be text, and the start of a tuple names several members.
        at = self._names.get_loc(which)
        return self._member(int(at)) if isinstance(at, Integral) else self[at]

    def _positions(self, which: Any) -> np.ndarray:
        every = np.arange(len(self))
        if isinstance(which, slice):
            is_counted = all(isinstance(end, Integral | None) for end in (which.start, which.stop))
            ends = which.start, which.stop, which.step
            return every[which if is_counted else self._names.slice_indexer(*ends)]
        given = pd.Index(list(which), tupleize_cols=False)
        if given.inferred_type == "boolean":
            if isinstance(which, pd.Series) and self._names.isin(which.index).all():
                given = pd.Index(which.reindex(self._names))
            elif isinstance(which, pd.Series) or len(given) != len(self):
                raise InputError(f"A mask needs True or False for each of {len(self)} members.")
            return every[given.to_numpy(bool)]
        is_counted = given.inferred_type == "integer" and not isinstance(which, pd.Index)
        found = every[given] if is_counted else every[list(map(self._names.get_loc, given))]
        if len(set(found)) < len(found):
            raise InputError("A batch holds each member once. Leave out the repeats.")
        return found

    @property
    def names(self) -> pd.Index:
        """The members' names. Tuples give a MultiIndex."""
        return self._names

    @cached_property
    def by_name(self) -> dict[Any, T]:
        """Each member's own result."""
        return dict(zip(self._names, self, strict=True))

    @property
    def status(self) -> list[Status]:
        """Each member's status."""
        return np.array(list(Status), object)[self._codes].tolist()

    @property
    def converged(self) -> np.ndarray:
        """Whether each member converged."""
        return self._codes == Status.CONVERGED.value

    @property
    def _has_result(self) -> Any:
        return self.converged

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.converged.sum()} of {len(self)} converged>"


def warn_of_failures(what: str, names: pd.Index, codes: np.ndarray, remedy: str = "") -> None:
    if len(failed := np.flatnonzero(codes)):
        warn(
            f"{len(failed)} of {len(codes)} {what} failed, first {names[failed].tolist()[0]!r}: "
            f"{Status(int(codes[failed[0]])).message}. {remedy}".strip(),
            ConvergenceWarning,
        )


def each_of(function: Callable[..., Any], *arguments: Any) -> np.ndarray:
    """As objects. A member that is refused has the error for its result, and stops no other."""
    found = np.empty(len(arguments[0]), object)
    for at, own in enumerate(zip(*arguments, strict=True)):
        try:
            found[at] = function(*own)
        except (InputError, np.linalg.LinAlgError) as error:
            found[at] = error
    return found


def without_refusals(names: pd.Index, found: Any) -> list[Any]:
    """With None for each error of `each_of`. If no member has a result, the first is raised."""
    refused = [at for at, result in enumerate(found) if isinstance(result, Exception)]
    if refused and len(refused) == sum(result is not None for result in found):
        raise found[refused[0]]
    if refused:
        warn(
            f"{len(refused)} of {len(names)} members have no result, first "
            f"{names[refused].tolist()[0]!r}: {found[refused[0]]}",
            MGARCHWarning,
        )
    return [None if isinstance(result, Exception) else result for result in found]
