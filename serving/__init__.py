"""Indexes, slate sampling, the SavedModel export, and recommendations from a pushed model."""

from typing import TYPE_CHECKING

from ..common.lazy import lazy_exports

if TYPE_CHECKING:
    from .recommender import Event, Recommendation, Recommender

__all__ = ["Event", "Recommendation", "Recommender"]
__getattr__ = lazy_exports(__name__, dict.fromkeys(__all__, ".recommender"))
