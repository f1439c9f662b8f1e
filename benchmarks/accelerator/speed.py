"""Time jobs on a GPU beside all the CPU's cores. They compile together, and are timed alone."""

import os
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

import mgarch_jax as mg
from accelerator.check import in_new_process
from accelerator.designs import DESIGNS, SPAWN, dcc, drawn, machine, on, share_the_card
from mgarch_jax.compiling import running
from mgarch_jax.core import device
from mgarch_jax.core.passes.spelt import spelt_scan
from mgarch_jax.studies import sizing

ROWS = 2000
# A job is repeated, and its fastest run taken, until it has had this long.
REPEAT_SECONDS = 1.5


def study(name, size):
    return partial(mg.monte_carlo, *DESIGNS[name], ROWS, size, key=0, progress=False)


def one_fit(design, _):
    y = drawn(design, ROWS)
    return lambda: mg.fit(design[0], y).std_errors()


def risk(paths):
    fit = mg.fit(mg.DCC(), drawn(dcc(30), ROWS))
    # The fit keeps its last state, which must be the real one.
    fit.forecast()
    return partial(fit.risk, np.ones(30) / 30, horizon=10, method="simulation", key=0, paths=paths)


class Job(NamedTuple):
    """`make(size)` gives the call. The CPU does a `share` of it, or if that is zero nothing."""

    make: Callable
    size: int = 1
    share: float = 1.0
    side: str = "auto"
    settings: tuple = ()


def garch(size, **options):
    return Job(partial(study, "GARCH"), size, **options)


def varied(**settings):
    return garch(100_000, share=0, settings=tuple(settings.items()))


JOBS = {
    "GARCH, 100,000": garch(100_000),
    "EGARCH, 10,000": Job(partial(study, "EGARCH"), 10_000),
    "DCC on 3, 10,000": Job(partial(study, "DCC"), 10_000),
    "BEKK pairs, 30,000": Job(partial(study, "BEKK"), 30_000, 0.1),
    "One DCC on 100": Job(partial(one_fit, dcc(100))),
    "One DCC on 250": Job(partial(one_fit, dcc(250))),
    "Risk of 30, a million paths": Job(risk, 1_000_000),
    "Small: one GARCH": Job(partial(one_fit, DESIGNS["GARCH"])),
    "Small: BEKK pairs, 1,000": Job(partial(study, "BEKK"), 1000),
    "Small: Cholesky, 1,000": Job(partial(study, "Cholesky"), 1000),
    **{f"Width: GARCH, {size:,}": garch(size, side="gpu") for size in (1024, 4096, 16_384)},
    "Width: one DCC on 30": Job(partial(one_fit, dcc(30)), side="gpu"),
    "Lanes: half": varied(NUMBERS_PER_LAUNCH=sizing.NUMBERS_PER_LAUNCH // 4),
    "Lanes: twice": varied(NUMBERS_PER_LAUNCH=sizing.NUMBERS_PER_LAUNCH * 4),
    **{
        f"Unrolling: {rows}": varied(MOST_ROWS_AT_ONCE=rows, OPERATIONS_PER_KERNEL=10**6)
        for rows in (8, 32)
    },
}


def compile_only(program, args):
    """Programs give zeros, so that a job takes neither time nor the card's memory."""
    shapes = running.executable_for(program, args)[0].out_info
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


def longest_kernels(call):
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            call()
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    seconds, counts = Counter(), Counter()
    lines = (line for plane in profile.planes if "GPU" in plane.name for line in plane.lines)
    for event in (event for line in lines if "Stream" in line.name for event in line.events):
        seconds[event.name] += event.duration_ns / 1e9
        counts[event.name] += 1
    top = [f"{s:8.3f} s {counts[name]:8} {name[:70]}" for name, s in seconds.most_common(12)]
    return "\n".join([f"{seconds.total():8.3f} s {counts.total():8} launches in all", *top])


def serve(name, side, size, profiles, pipe):
    job = JOBS[name]
    for setting, value in job.settings:
        setattr(sizing if hasattr(sizing, setting) else spelt_scan, setting, value)
    with on(side):
        began, call = time.perf_counter(), job.make(size)
        with mock.patch.object(running, "run", compile_only):
            call()
        pipe.send(time.perf_counter() - began)
        pipe.recv()
        times = []
        while sum(times) < REPEAT_SECONDS:
            began = time.perf_counter()
            call()
            times.append(time.perf_counter() - began)
        pipe.send((min(times), longest_kernels(call) if profiles and min(times) < 3 else ""))


class Contender:
    """A process that has compiled its job, and waits for its turn."""

    def __init__(self, *arguments):
        self._pipe, theirs = SPAWN.Pipe()
        self._process = SPAWN.Process(target=serve, args=(*arguments, theirs), daemon=True)
        self._process.start()
        theirs.close()
        self.preparation = self._answer(np.nan)

    def _answer(self, otherwise):
        try:
            return self._pipe.recv()
        except EOFError:
            return otherwise

    def timed(self):
        if not np.isnan(self.preparation):
            self._pipe.send("go")
        found = self._answer((np.nan, ""))
        self._process.join()
        return found


def main(only, rehearse, profiles):
    share_the_card()
    os.environ["MGARCH_JAX_CACHE"] = "off"
    print(in_new_process(machine, rehearse), flush=True)
    jobs, contenders = {name: job for name, job in JOBS.items() if name.startswith(only)}, {}
    with ThreadPoolExecutor(device.cores()) as pool:
        for name, job in jobs.items():
            side, size = ("rehearsal", min(job.size, 128)) if rehearse else (job.side, job.size)
            sides = [
                (side, size, profiles and side == "auto" and not job.settings),
                ("cpu", round(size * job.share), False),
            ]
            contenders[name] = [pool.submit(Contender, name, *one) for one in sides if one[1]]
    print("| Job | Compiles in s | With the GPU s | CPU s | Speed-up |\n" + "|---" * 5 + "|")
    failures = 0
    for name, futures in contenders.items():
        (gpu, profile), *others = (future.result().timed() for future in futures)
        cpu = [seconds / jobs[name].share for seconds, _ in others]
        beside = f"{cpu[0]:.3g} | {cpu[0] / gpu:.3g}x" if cpu else "|"
        print(f"| {name} | {futures[0].result().preparation:.0f} | {gpu:.3g} | {beside} |")
        print(profile, end="\n" * bool(profile), flush=True)
        failures += np.isnan([gpu, *cpu]).any()
    return bool(failures)
