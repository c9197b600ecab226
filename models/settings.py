"""Settings of the network, the loss and the optimiser. Importing this does not load TensorFlow."""

import math
from typing import Any, Literal

from pydantic import Field, model_validator

from ..common.settings import Section

DEFAULT_CAP = math.exp(3)
RETIRED = "warm_up_epochs"


class ModelSettings(Section):
    cell: Literal["cfn", "gru", "lstm"] = "cfn"
    dimensions: int = Field(default=64, ge=1, le=4096)
    temperature: float = Field(default=1.0, gt=0)
    item_bias: bool = True
    tied: bool = True
    latent_cross: bool = True
    pooling: bool = True


class LossSettings(Section):
    correction: Literal["auto", "top_k", "standard", "none"] = "auto"
    k: int = Field(default=16, ge=1)
    cap: float | None = Field(default=DEFAULT_CAP, gt=0)
    normalise: bool = False
    kl: float = Field(default=0.0, ge=0)
    return_knee: float | None = Field(default=2.0, gt=0)
    response: bool = True
    critic: float = Field(default=0.9, ge=0, le=1)
    behaviour: Literal["auto", "learned", "logged"] = "auto"
    softmax: Literal["auto", "exact", "sampled"] = "auto"
    negatives: int = Field(default=2048, ge=1)


class TrainingSettings(Section):
    epochs: int = Field(default=20, ge=1)
    warm_start: bool = True
    full_after: float = Field(default=0.5, ge=0)
    patience: int = Field(default=3, ge=1)
    batch_size: int = Field(default=4096, ge=1)
    learning_rate: float = Field(default=0.003, gt=0)
    embedding_learning_rate: float = Field(default=0.1, gt=0)
    weight_decay: float = Field(default=10.0, ge=0)
    averaging: float = Field(default=0.6, ge=0, lt=1)

    @model_validator(mode="before")
    @classmethod
    def _migrated(cls, given: Any) -> Any:
        """Stored settings may still have it."""
        return {key: given[key] for key in given if key != RETIRED} if isinstance(given, dict) else given
