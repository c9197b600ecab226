"""All the settings of a run."""

from pydantic import Field

from ..components.ingest.settings import BeamSettings, SplitSettings, TrajectorySettings, WindowSettings
from ..components.logs.settings import ColumnSettings, LogSettings
from ..evaluation.settings import DriftSettings, EvaluationSettings
from ..models.settings import LossSettings, ModelSettings, Section, TrainingSettings
from ..serving.settings import IndexSettings, KeepSettings, ServingSettings
from .kubeflow.settings import KubeflowSettings


class Settings(Section):
    """docs/settings.md describes each one."""

    version: int = Field(default=1, ge=1, le=1)
    seed: int = Field(default=0, ge=0, lt=2**31)
    columns: ColumnSettings = ColumnSettings()
    logs: LogSettings = LogSettings()
    trajectories: TrajectorySettings = TrajectorySettings()
    split: SplitSettings = SplitSettings()
    window: WindowSettings = WindowSettings()
    model: ModelSettings = ModelSettings()
    loss: LossSettings = LossSettings()
    training: TrainingSettings = TrainingSettings()
    index: IndexSettings = IndexSettings()
    serving: ServingSettings = ServingSettings()
    evaluation: EvaluationSettings = EvaluationSettings()
    drift: DriftSettings = DriftSettings()
    keep: KeepSettings = KeepSettings()
    beam: BeamSettings = BeamSettings()
    kubeflow: KubeflowSettings = KubeflowSettings()

    def for_steps(self) -> str:
        """As JSON, without what says where to run: that may hold secrets, and this goes into the manifest."""
        return self.model_dump_json(exclude={"beam", "kubeflow"})
