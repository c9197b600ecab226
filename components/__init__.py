"""TFX components, for our pipeline and for anyone's. Each is a thin adapter over `steps`."""

from typing import TYPE_CHECKING

from ..common.extras import require_tfx
from ..common.lazy import lazy_exports

if TYPE_CHECKING:
    from .evaluator import Evaluator
    from .indexer import Indexer
    from .pusher import Pusher
    from .trainer import Trainer
    from .trajectory_gen import TrajectoryGen

require_tfx()

__all__ = ["Evaluator", "Indexer", "Pusher", "Trainer", "TrajectoryGen"]
__getattr__ = lazy_exports(
    __name__,
    {
        "Evaluator": ".evaluator",
        "Indexer": ".indexer",
        "Pusher": ".pusher",
        "Trainer": ".trainer",
        "TrajectoryGen": ".trajectory_gen",
    },
)
