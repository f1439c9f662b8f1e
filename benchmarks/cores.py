"""What a second core gives a batch of 1,000 fits. Needs Linux.

One and two cores alternate in one process, so that a drift in the machine's speed reaches both.
"""

import os
import timeit
from contextlib import suppress

import numpy as np
from jobs import ours_in_batch, simulated

ROUNDS = 25


def seconds_on(cores, samples):
    for thread in os.listdir("/proc/self/task"):
        with suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread), cores)
    return timeit.timeit(lambda: ours_in_batch(samples), number=1)


if __name__ == "__main__":
    cores, samples = sorted(os.sched_getaffinity(0))[:2], simulated()
    ours_in_batch(samples)
    ratios = [seconds_on(cores[:1], samples) / seconds_on(cores, samples) for _ in range(ROUNDS)]
    low, median, high = np.percentile(ratios, [25, 50, 75])
    print(f"Two cores over one: median {median:.2f}x, quartiles {low:.2f}x and {high:.2f}x")
