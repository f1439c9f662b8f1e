"""Time this library beside its peers. Name groups or jobs; the default is the group "peers".

Each contender gets a new process. "Cold" is its imports and first fit with no cache, and "warm" the
fastest of its later fits. "Local" is the same from one start. Peers run on one thread. The library
runs on whatever device JAX finds.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
import timeit
from typing import NamedTuple

from jobs import GROUPS, JOBS, OPTIONS, OURS

# A fit that takes longer than this is timed once, since its start-up is then negligible.
LONG_SECONDS = 30
REPEAT_SECONDS = 2

COLUMNS = (
    "Job",
    "Library",
    "Cold s",
    "Warm s",
    "Local s",
    "Our speed-up",
    "Peak GB",
    "Compiled",
    "Loglik",
)


class Timing(NamedTuple):
    cold: float
    warm: float
    local: float
    peak: float
    compilations: int
    loglik: float


def count_compilations():
    """A list that gains an entry for each program that JAX compiles."""
    import jax

    import mgarch_jax as mg

    # Finding the options compiles a few empty programs.
    mg.compiler_options()
    events = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **__: event.endswith("backend_compile_duration") and events.append(event)
    )
    return events


def measure(job, contender):
    data, run = JOBS[job].data(), JOBS[job].contenders[contender]
    began = time.perf_counter()
    compilations = count_compilations() if contender == OURS else []
    loglik = float(run(data))
    cold = time.perf_counter() - began

    def fastest():
        times = [cold] if cold > LONG_SECONDS and contender != OURS else []
        while sum(times) < REPEAT_SECONDS:
            times.append(timeit.timeit(lambda: run(data), number=1))
        return min(times)

    warm = local = fastest()
    if contender == OURS:
        OPTIONS["search"] = "local"
        local = fastest()
    per_gigabyte = 2**30 if sys.platform == "darwin" else 2**20
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / per_gigabyte
    return Timing(cold, warm, local, peak, len(compilations), loglik)


def in_new_process(job, contender):
    threads = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS")
    environment = os.environ | ({} if contender == OURS else dict.fromkeys(threads, "1"))
    command = [sys.executable, __file__, job, "--measure", contender]
    environment["MGARCH_JAX_CACHE"] = "off"
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        print_row(job, contender, f"failed: {done.stderr.strip().splitlines()[-1:]}")
        return None
    return Timing(*json.loads(done.stdout.splitlines()[-1]))


def print_row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def speed_up(seconds, ours):
    return f"{seconds / ours.warm:.3g}x, local {seconds / ours.local:.3g}x"


def report(job, peers):
    ours = None
    for contender in JOBS[job].contenders if peers else [OURS]:
        if found := in_new_process(job, contender):
            is_ours = contender == OURS
            ours = found if is_ours else ours
            print_row(
                job,
                contender,
                f"{found.cold:.1f}",
                f"{found.warm:.3g}",
                f"{found.local:.3g}" if is_ours else "",
                speed_up(found.warm, ours) if ours and not is_ours else "",
                f"{found.peak:.2f}",
                str(found.compilations) if is_ours else "",
                f"{found.loglik:.2f}",
            )
    if JOBS[job].baseline and ours:
        name, seconds = JOBS[job].baseline
        print_row(
            job, f"{name} (stated)", "", f"{seconds:g}", "", speed_up(seconds, ours), "", "", ""
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["peers"], help=", ".join([*GROUPS, *JOBS]))
    parser.add_argument("--alone", action="store_true", help="leave the peers out")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.names) - {*GROUPS, *JOBS}:
        parser.error(f"no such job: {unknown}")
    if options.measure:
        print(json.dumps(measure(options.names[0], options.measure)))
    else:
        print_row(*COLUMNS)
        print_row(*["---"] * len(COLUMNS))
        for name in options.names:
            for job in GROUPS.get(name, [name]):
                report(job, not options.alone)
