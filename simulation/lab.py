"""What the experiments share: one simulated service, and training with the product's own code."""

import tempfile
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..evaluation.early_stopping import make_validator
from ..ingest.frames import write_frame
from ..ingest.job import ingest_locally
from ..ingest.settings import IngestSettings
from ..models.checkpoint import Checkpoint
from ..models.data.corpus import Corpus
from ..models.settings import LossSettings, ModelSettings, TrainingSettings
from ..models.training.loop import Training, new_model
from ..models.training.state import TrainingState
from ..serving.export.module import SlateModule
from ..serving.settings import ServingSettings
from .world import WorldShape

SLOTS = 5
SERVING = ServingSettings()


@dataclass(frozen=True)
class Lab:
    scratch: str
    seeds: int
    shape: WorldShape = WorldShape(items=300, topics=6)  # noqa: RUF009  It is frozen.
    users: int = 1500
    pages: int = 16
    deterministic_share: float = 0.3
    training: TrainingSettings = TrainingSettings()  # noqa: RUF009

    def ingest(self, logs: pd.DataFrame, **sections: Any) -> Corpus:
        """`sections` are settings, such as split={"holdout": 0}."""
        folder = tempfile.mkdtemp(dir=self.scratch)
        write_frame(logs, f"{folder}/logs.parquet")
        settings = IngestSettings.model_validate({"columns": {"propensity": "propensity"}, **sections})
        return ingest_locally([f"{folder}/logs.parquet"], settings, folder)

    def fit(
        self,
        corpus: Corpus,
        seed: int,
        loss: LossSettings | None = None,
        start: str | None = None,
        save_as: str | None = None,
    ) -> Checkpoint:
        """As the pipeline's Trainer does, but with the paper's linear returns.

        `start` is the `save_as` of an earlier model, for a warm start.
        """
        loss = (loss or LossSettings()).model_copy(update={"return_knee": None})
        checkpoint = new_model(corpus, ModelSettings(), loss, seed)
        state = TrainingState.load(*self._folders(start)) if start else None
        training = Training(checkpoint, corpus, self.training, seed, state)
        training.run(make_validator(checkpoint, corpus, SERVING, training.held_out))
        if save_as:
            for save, folder in zip(
                (checkpoint.save, training.save_state), self._folders(save_as), strict=True
            ):
                save(folder)
        return checkpoint

    def serve(self, corpus: Corpus, seed: int, loss: LossSettings | None = None, **names: str) -> SlateModule:
        return SlateModule.exact(self.fit(corpus, seed, loss, **names), SERVING)

    def _folders(self, name: str) -> tuple[str, str]:
        return f"{self.scratch}/{name}/model", f"{self.scratch}/{name}/state"
