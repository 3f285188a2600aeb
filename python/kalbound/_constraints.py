"""Stored filters name `Range` by this path, so it must stay here."""

from ._model.constraints import Range

__all__ = ["Range"]
