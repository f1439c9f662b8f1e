"""The library on a GPU. It runs from a bare checkout, with no network and no outside data.

check     runs the front door on the GPU and on the CPU, and fails if they disagree
speed     times jobs beside all the CPU's cores, and sweeps a batch's width and the unrolling
--target  needs no GPU, but `jax[cuda12]`: compiles for a GPU's text specification, and counts
"""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from accelerator import check, counts, speed

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("command", nargs="?", choices=["check", "speed"])
    parser.add_argument("--only", nargs="+", default=[""], help="the starts of the names to run")
    parser.add_argument("--rehearse", action="store_true", help="take a GPU's branches on the CPU")
    parser.add_argument("--profile", action="store_true", help="list each job's longest kernels")
    parser.add_argument("--target", type=Path)
    options = parser.parse_args()
    if options.target:
        counts.main(options.target, tuple(options.only))
    elif options.command == "check":
        sys.exit(check.main(tuple(options.only), options.rehearse))
    elif options.command == "speed":
        sys.exit(speed.main(tuple(options.only), options.rehearse, options.profile))
    else:
        parser.error("give a command, or --target")
