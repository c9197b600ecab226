"""Top-K off-policy REINFORCE candidate generation. Start with `fit`; docs/library.md is the guide."""

import os
from typing import TYPE_CHECKING

from topk_reinforce.common.errors import InputError, TrainingDivergedError
from topk_reinforce.common.lazy import lazy_exports

if TYPE_CHECKING:
    from topk_reinforce.models.layers.cfn import CFNCell
    from topk_reinforce.models.losses import top_k_off_policy_loss
    from topk_reinforce.pipeline.config import load_settings
    from topk_reinforce.pipeline.library.compare import compare
    from topk_reinforce.pipeline.library.fit import fit
    from topk_reinforce.pipeline.library.recommender import Recommender
    from topk_reinforce.pipeline.library.report import Report
    from topk_reinforce.serving.arguments import Event, Recommendation
    from topk_reinforce.serving.client.client import Client
    from topk_reinforce.steps.settings import Settings

# TFX and TensorFlow Recommenders need Keras 2, and TensorFlow reads this when it is imported.
os.environ["TF_USE_LEGACY_KERAS"] = "1"
# TensorFlow leaves oneDNN off on older processors, though its products and softmax are faster there too.
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")
# oneDNN's own allocator never gives memory back, so a run would need the sum of its steps' peaks.
os.environ.setdefault("TF_ONEDNN_USE_SYSTEM_ALLOCATOR", "1")

__all__ = [
    "CFNCell",
    "Client",
    "Event",
    "InputError",
    "Recommendation",
    "Recommender",
    "Report",
    "Settings",
    "TrainingDivergedError",
    "compare",
    "fit",
    "load_settings",
    "top_k_off_policy_loss",
]
__getattr__ = lazy_exports(
    "topk_reinforce",
    {
        "CFNCell": ".models.layers.cfn",
        "Client": ".serving.client.client",
        "Event": ".serving.arguments",
        "Recommendation": ".serving.arguments",
        "Recommender": ".pipeline.library.recommender",
        "Report": ".pipeline.library.report",
        "Settings": ".steps.settings",
        "compare": ".pipeline.library.compare",
        "fit": ".pipeline.library.fit",
        "load_settings": ".pipeline.config",
        "top_k_off_policy_loss": ".models.losses",
    },
)


def __dir__() -> list[str]:
    return __all__
