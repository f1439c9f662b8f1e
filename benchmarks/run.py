"""Time this library beside its peers. Name groups or jobs; the default is the group "peers".

Each contender gets a new process. "cold" is its imports and first fit, and "warm" the fastest of
its later fits. Peers run on one thread. The library runs on whatever device JAX finds.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time

from jobs import GROUPS, JOBS, OURS

# A fit that takes longer than this is timed once, since its start-up is then negligible.
LONG_SECONDS = 30
REPEAT_SECONDS = 2


def measure(job, contender):
    data, run = JOBS[job].data(), JOBS[job].contenders[contender]

    def timed():
        began = time.perf_counter()
        loglik = run(data)
        return time.perf_counter() - began, float(loglik)

    cold, loglik = timed()
    warm = [cold] if cold > LONG_SECONDS and contender != OURS else []
    while sum(warm) < REPEAT_SECONDS:
        warm.append(timed()[0])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**30 if sys.platform == "darwin" else 2**20
    )
    return {"cold": cold, "warm": min(warm), "loglik": loglik, "peak": peak}


def in_new_process(job, contender):
    one_thread = dict.fromkeys(
        ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
    )
    environment = os.environ | ({} if contender == OURS else one_thread)
    command = [sys.executable, __file__, job, "--measure", contender]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    if done.returncode:
        print(f"| {job} | {contender} | failed: {done.stderr.strip().splitlines()[-1:]} |")
        return None
    return json.loads(done.stdout.splitlines()[-1])


def report(job, peers):
    ours = None
    for contender in JOBS[job].contenders if peers else [OURS]:
        if found := in_new_process(job, contender):
            ours = found["warm"] if contender == OURS else ours
            ratio = f"{found['warm'] / ours:.1f}x" if ours and contender != OURS else ""
            cells = (
                f"{found['cold']:.1f} | {found['warm']:.3g} | {ratio} | {found['peak']:.2f} | "
                f"{found['loglik']:.2f}"
            )
            print(f"| {job} | {contender} | {cells} |", flush=True)
    if JOBS[job].baseline and ours:
        name, seconds = JOBS[job].baseline
        print(
            f"| {job} | {name} (stated) | | {seconds:g} | {seconds / ours:.0f}x | | |", flush=True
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
        print(
            "| Job | Library | Cold s | Warm s | Our speed-up | Peak GB | Log-likelihood |\n"
            + "|---" * 7
            + "|"
        )
        for name in options.names:
            for job in GROUPS.get(name, [name]):
                report(job, not options.alone)
