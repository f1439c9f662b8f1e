"""An accelerator's chunks fit its memory."""

import jax
import numpy as np
import pytest

from mgarch_jax.core import device
from mgarch_jax.studies import scheduling

MEMBERS = [(np.full(1000, float(number)),) for number in range(20)]


@pytest.fixture
def sizes(monkeypatch):
    """The sizes that were tried, on a device that runs out of memory beyond five members."""
    tried, call = [], scheduling._in_one_call

    def within_five(function, members, size):
        tried.append(size)
        if size > 5:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return call(function, members, size)

    monkeypatch.setattr(scheduling, "_in_one_call", within_five)
    monkeypatch.setattr(scheduling, "_affordable", {})
    return tried


def totals():
    with device.tracing_for("gpu"):
        return scheduling.map_members(jax.numpy.sum, (), MEMBERS, 20)


def test_running_out_of_memory_halves_the_chunk_and_loses_nothing(sizes):
    assert totals() == [1000 * number for number in range(20)]
    assert sizes == [20, 10, 5, 5, 5, 5]


def test_a_chunk_is_sized_by_the_programs_own_figure(sizes, monkeypatch):
    """Each member is 8,000 bytes, and a fifth of the memory is left spare."""
    monkeypatch.setattr(device, "memory_bytes", lambda: 39_000)
    assert totals() == [1000 * number for number in range(20)]
    assert max(sizes) <= 3
