"""Gupta and Hauser's paper, and our additions to it, in plain NumPy with OSQP for the QPs.

It is written to be read beside the paper, and shares no arithmetic with the product.
"""

from .filter import Filter
from .horizon import HorizonFilter
from .projection import Rows, project, project_covariance, restricted_gain, rows_of
from .qp import solve_qp
from .smoother import most_probable_trajectory
from .sparse import trajectory_by_piqp
from .truncation import truncate

__all__ = [
    "Filter",
    "HorizonFilter",
    "Rows",
    "most_probable_trajectory",
    "project",
    "project_covariance",
    "restricted_gain",
    "rows_of",
    "solve_qp",
    "trajectory_by_piqp",
    "truncate",
]
