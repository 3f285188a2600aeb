"""Stored filters name `Scaled` by this path, so it must stay here."""

from ._model.variants import Scaled

__all__ = ["Scaled"]
