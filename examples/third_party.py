"""Where the replications find data that the project may not redistribute."""

import os
import sys
from pathlib import Path


def data_folder():
    if "MGARCH_JAX_DATA" not in os.environ:
        sys.exit("Set MGARCH_JAX_DATA to the folder of third-party data: see docs/validation.md.")
    return Path(os.environ["MGARCH_JAX_DATA"])
