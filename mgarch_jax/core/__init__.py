"""Interfaces, scans, parameter transforms and small-matrix algebra."""

import time

# This runs before any of the code that programs are traced from is read.
IMPORTED_AT = time.time()
