"""The settings, the pipeline, its runners, the library and the command line."""

from typing import TYPE_CHECKING

from ..common.errors import InputError, TrainingDivergedError
from ..common.lazy import lazy_exports

if TYPE_CHECKING:
    from ..steps.settings import Settings
    from .config import load_settings
    from .dag import create_pipeline
    from .runners.local import RunResult, run_local

__all__ = [
    "InputError",
    "RunResult",
    "Settings",
    "TrainingDivergedError",
    "create_pipeline",
    "load_settings",
    "run_local",
]
__getattr__ = lazy_exports(
    __name__,
    {
        "RunResult": ".runners.local",
        "Settings": "..steps.settings",
        "create_pipeline": ".dag",
        "load_settings": ".config",
        "run_local": ".runners.local",
    },
)
