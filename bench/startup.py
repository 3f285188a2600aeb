"""What `import kalbound` adds to NumPy's own import."""

from __future__ import annotations

import subprocess
import sys

import numpy as np

from .timing import duration, heading, row

PROGRAM = """
from time import perf_counter as now
start = now(); import numpy; middle = now(); import kalbound
print(middle - start, now() - middle)
"""


def main() -> None:
    outputs = [subprocess.check_output([sys.executable, "-c", PROGRAM]) for _ in range(21)]
    times = np.median([[float(text) for text in output.split()] for output in outputs], axis=0)
    heading("Import", "NumPy", "kalbound, after it")
    row(map(duration, times))
