"""Indexes, slate sampling, the SavedModel export, and recommendations from a pushed model."""

from typing import TYPE_CHECKING

from ..common.lazy import lazy_exports

if TYPE_CHECKING:
    from ..pipeline.library.recommender import Recommender
    from .predictor import Event, Recommendation

__all__ = ["Event", "Recommendation", "Recommender"]
# Recommender also reads logs, so its code lies above this folder. It was released under this name.
__getattr__ = lazy_exports(
    __name__,
    {"Event": ".predictor", "Recommendation": ".predictor", "Recommender": "..pipeline.library.recommender"},
)
