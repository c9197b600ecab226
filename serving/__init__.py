"""Indexes, slate sampling, the SavedModel export, and recommendations from a pushed model."""

from typing import TYPE_CHECKING

from ..common.lazy import lazy_exports

if TYPE_CHECKING:
    from ..pipeline.library.recommender import Recommender
    from .arguments import Event, Recommendation
    from .client.client import Client

__all__ = ["Client", "Event", "Recommendation", "Recommender"]
# Recommender also reads logs, so its code lies above this folder. It was released under this name.
__getattr__ = lazy_exports(
    __name__,
    {
        "Client": ".client.client",
        "Event": ".arguments",
        "Recommendation": ".arguments",
        "Recommender": "..pipeline.library.recommender",
    },
)
