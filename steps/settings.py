"""All the settings of a run."""

from typing import Any, Literal

from pydantic import Field, model_validator

from ..common.settings import Section
from ..evaluation.settings import DriftSettings, EvaluationSettings
from ..ingest.settings import BeamSettings, IngestSettings
from ..models.settings import LossSettings, ModelSettings, TrainingSettings
from ..serving.settings import IndexSettings, KeepSettings, ServingSettings
from .kubeflow_settings import KubeflowSettings

# Everything that the paper does not have, turned off.
PAPER: dict[str, dict[str, Any]] = {
    "trajectories": {"discount": 0.25},
    "window": {"half_life_hours": None},
    "model": {"item_bias": False, "tied": False, "pooling": False},
    "loss": {"correction": "top_k", "response": False, "return_knee": None, "behaviour": "learned"},
    "serving": {"explore": 0.0},
    "training": {"weight_decay": 0.0, "averaging": 0.0},
}


class Settings(IngestSettings):
    """docs/settings.md describes each one."""

    version: int = Field(default=1, ge=1, le=1)
    preset: Literal["default", "paper"] = "default"
    seed: int = Field(default=0, ge=0, lt=2**31)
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

    @model_validator(mode="before")
    @classmethod
    def _apply_preset(cls, given: Any) -> Any:
        """A setting that is given wins over its preset."""
        if not isinstance(given, dict) or given.get("preset") != "paper":
            return given
        sections = {name: given.get(name, {}) for name in PAPER}
        return given | {
            name: PAPER[name]
            | (chosen.model_dump(exclude_unset=True) if isinstance(chosen, Section) else chosen)
            for name, chosen in sections.items()
        }

    def recorded(self) -> dict[str, Any]:
        """Without what says where to run: that may hold secrets, and this goes into the manifest."""
        return self.model_dump(mode="json", exclude={"beam", "kubeflow"})
