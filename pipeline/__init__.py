"""The settings, the pipeline, its runner and the command line."""

from typing import TYPE_CHECKING

from ..models.errors import InputError, TrainingDivergedError
from ..models.lazy import lazy_exports

if TYPE_CHECKING:
    from .config import load_settings
    from .local import RunResult, run_local
    from .settings import Settings

__all__ = ["InputError", "RunResult", "Settings", "TrainingDivergedError", "load_settings", "run_local"]
__getattr__ = lazy_exports(
    __name__,
    {"RunResult": ".local", "Settings": ".settings", "load_settings": ".config", "run_local": ".local"},
)
