"""Run a program in a new process."""

import os
import subprocess
import sys


def run(program, **environment):
    done = subprocess.run(
        [sys.executable, "-c", f"import mgarch_jax as mg\n{program}"],
        env=os.environ | environment,
        capture_output=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr.decode(errors="replace")[-2000:]
    return done.stdout.decode(errors="replace")
