"""Prints the tables of docs/benchmarks.md."""

import argparse
import importlib
import os

# One thread for every contestant. This must come before NumPy and JAX are imported.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"

SECTIONS = (
    "linear",
    "features",
    "calls",
    "maps",
    "fusion",
    "nonlinear",
    "inertial",
    "bank",
    "boxes",
    "interacting",
    "qp",
    "smoother",
    "horizon",
    "fit",
    "memory",
    "startup",
    "sizes",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"some of {', '.join(SECTIONS)}; default all")
    sections = parser.parse_args().sections or SECTIONS
    for section in set(sections) - set(SECTIONS):
        parser.error(f"there is no section {section!r}")
    for section in sections:
        importlib.import_module(f"bench.{section}").main()


if __name__ == "__main__":
    main()
