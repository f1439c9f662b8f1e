"""Covariances or correlations of chosen pairs of series, as a labelled table."""

from collections.abc import Callable, Hashable
from itertools import combinations, combinations_with_replacement
from typing import Any, Literal

import numpy as np
import pandas as pd

from mgarch_jax.core import limits
from mgarch_jax.core.errors import InputError, check_choice
from mgarch_jax.data.table import Table

Quantity = Literal["correlation", "covariance"]
Entries = Callable[[np.ndarray, np.ndarray], np.ndarray]


def from_matrices(covariance: np.ndarray) -> Entries:
    return lambda rows, columns: covariance[:, rows, columns]


def pair_table(
    entries: Entries, like: Table, index: pd.Index, pairs: tuple[Any, ...], of: Quantity
) -> pd.DataFrame:
    """`entries` gives the paths of the covariance at some rows and columns."""
    check_choice("of", of, ("correlation", "covariance"))
    if len(pairs) == 2 and all(isinstance(one, Hashable) and one in like.columns for one in pairs):
        pairs = (pairs,)
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise InputError(f"Give two of the columns {like.columns[:9]}, or several pairs of them.")
    every = combinations if of == "correlation" else combinations_with_replacement
    at = [[like.position(name, "pair") for name in pair] for pair in pairs]
    at = at or [list(pair) for pair in every(range(len(like.columns)), 2)]
    first, second = np.array(at, int).reshape(-1, 2).T
    if not len(first):
        raise InputError("A correlation needs two or more series.")
    limits.check_result("The table of pairs", 3 * len(index) * len(first), "Name fewer pairs.")
    own = np.unique([first, second]) if of == "correlation" else first[:0]
    found = entries(np.append(first, own), np.append(second, own))
    values, spread = found[:, : len(first)], np.sqrt(found[:, len(first) :])
    if of == "correlation":
        values = values / (spread[:, own.searchsorted(first)] * spread[:, own.searchsorted(second)])
    names = [(like.columns[i], like.columns[j]) for i, j in zip(first, second, strict=True)]
    return pd.DataFrame(values, index, pd.MultiIndex.from_tuples(names, names=["first", "second"]))
