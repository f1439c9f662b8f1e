"""Run a program in a new process."""

import os
import subprocess
import sys


def run(program, before="", **environment):
    done = subprocess.run(
        [sys.executable, "-c", f"{before}\nimport mgarch_jax as mg\n{program}"],
        env=os.environ | environment,
        capture_output=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr.decode(errors="replace")[-2000:]
    return done.stdout.decode(errors="replace")
