"""All the settings of a run."""

from ..steps.settings import StepSettings
from .runners.kubeflow.settings import KubeflowSettings


class Settings(StepSettings):
    """docs/settings.md describes each one."""

    kubeflow: KubeflowSettings = KubeflowSettings()
