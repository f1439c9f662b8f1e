"""The host's own share of a Monte Carlo study, with every compiled program replaced by zeros."""

import cProfile
import pstats
import tempfile
import timeit
from functools import partial
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from accelerator.designs import DESIGNS

import mgarch_jax as mg
from mgarch_jax.compiling import running
from mgarch_jax.core import device
from mgarch_jax.studies import scheduling

MILLION = 1_000_000
H100_BYTES = 60 * 2**30
shapes = {}


def zeros(program, args):
    key = args[0], len(jax.tree.leaves(args[3])[0])
    if key not in shapes:
        shapes[key] = program.jitted(device.platform()).eval_shape(*args)
    return jax.tree.map(
        lambda leaf: np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape), shapes[key]
    )


def in_this_thread(executor, work, stacked, chunks):
    return ((chunk, work(stacked[chunk])) for chunk in chunks)


def study(replications, **options):
    return mg.monte_carlo(*DESIGNS["GARCH"], 2000, replications, 0, progress=False, **options)


if __name__ == "__main__":
    study(8)
    with mock.patch.object(scheduling, "_completed", in_this_thread), cProfile.Profile() as profile:
        study(10_000)
    print(f"CPU: {pstats.Stats(profile).total_calls / 10_000:.1f} Python calls a replication")
    with (
        device.tracing_for("gpu"),
        mock.patch.object(running, "run", zeros),
        mock.patch.object(device, "memory_bytes", lambda: H100_BYTES),
        tempfile.TemporaryDirectory() as folder,
    ):
        seconds = min(timeit.repeat(partial(study, MILLION), number=1, repeat=4))
        print(f"An accelerator's branches: {seconds:.2f} microseconds a replication")
        kept = partial(study, MILLION, checkpoint=Path(folder) / "study")
        written, resumed = timeit.repeat(kept, number=1, repeat=2)
        print(f"A checkpoint of a million: written in {written:.1f} s, resumed in {resumed:.1f} s")
