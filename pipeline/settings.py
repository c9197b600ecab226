"""All the settings of a run."""

from pydantic import Field

from ..components.ingest.settings import SplitSettings, TrajectorySettings
from ..components.logs.settings import ColumnSettings, LogSettings
from ..evaluation.settings import EvaluationSettings
from ..models.settings import LossSettings, ModelSettings, Section, TrainingSettings
from ..serving.settings import IndexSettings, ServingSettings


class Settings(Section):
    """docs/settings.md describes each one."""

    version: int = Field(default=1, ge=1, le=1)
    seed: int = Field(default=0, ge=0, lt=2**31)
    columns: ColumnSettings = ColumnSettings()
    logs: LogSettings = LogSettings()
    trajectories: TrajectorySettings = TrajectorySettings()
    split: SplitSettings = SplitSettings()
    model: ModelSettings = ModelSettings()
    loss: LossSettings = LossSettings()
    training: TrainingSettings = TrainingSettings()
    index: IndexSettings = IndexSettings()
    serving: ServingSettings = ServingSettings()
    evaluation: EvaluationSettings = EvaluationSettings()
