"""The training step, as data that any worker can run. It does not load TFX."""

import json
import logging
from typing import Any

from pydantic import BaseModel

from ..common.errors import InputError
from ..common.stored import list_folder, remove_folder
from ..evaluation.early_stopping import make_validator
from ..models.data.corpus import Corpus
from ..models.settings import LossSettings, ModelSettings, TrainingSettings
from ..models.training.backup import Backup
from ..models.training.loop import Training, new_model
from ..models.training.state import TrainingState
from ..models.training.workers import Workers
from ..serving.releases.loading import blaming_damage
from ..serving.releases.manifest import CHECKPOINT, MANIFEST, OPTIMIZER, Manifest
from ..serving.settings import ServingSettings
from .provenance import Provenance
from .workdir import Workdir

TRAINING_LOG = "training.json"
OPTIMIZER_STATE = "optimizer"
# Another split would hold out users whom the old weights were trained on. Other rewards make another task.
NEED_A_COLD_START = {
    "model": ["cell", "dimensions", "temperature", "item_bias"],
    "loss": ["correction"],
    "split": ["by", "holdout"],
    "columns": ["user", "item", "reward"],
}

logger = logging.getLogger(__name__)


class _Settings(BaseModel):
    seed: int
    model: ModelSettings
    loss: LossSettings
    training: TrainingSettings
    serving: ServingSettings


class TrainingJob(BaseModel):
    corpus: str
    workdir: str
    settings: str
    """As JSON."""
    model_folder: str
    run_folder: str

    def run(self, workers: Workers) -> None:
        settings, corpus = _Settings.model_validate_json(self.settings), Corpus(self.corpus)
        provenance = Provenance.of(corpus)
        start = self.warm_start(provenance.in_service, settings.training)
        origin = provenance.in_service if start else None
        checkpoint = new_model(corpus, settings.model, settings.loss, settings.seed)
        training = Training(checkpoint, corpus, settings.training, settings.seed, start, workers)
        del start  # Frees the old model.

        folder = Workdir(self.workdir).training
        name = f"v{Backup.FORMAT_VERSION}-{provenance.fingerprint}-{origin}-{workers.count}"
        validator = None
        if workers.is_chief:
            validator = make_validator(checkpoint, corpus, settings.serving)
            for stale in set(list_folder(folder)) - {name}:
                remove_folder(f"{folder}/{stale}")
        log = training.run(validator, self.run_folder, f"{folder}/{name}")
        if workers.is_chief:
            checkpoint.save(self.model_folder)
            training.save_state(f"{self.model_folder}/{OPTIMIZER_STATE}")
            log.model_copy(update={"warm_started_from": origin}).write(f"{self.run_folder}/{TRAINING_LOG}")

    def warm_start(self, version: int | None, settings: TrainingSettings) -> TrainingState | None:
        if version is None or not settings.warm_start:
            return None
        folder = Workdir(self.workdir).registry.path(version)
        try:
            changes = _changes(Manifest.read(f"{folder}/{MANIFEST}").settings, json.loads(self.settings))
            if not changes:
                with blaming_damage(folder):
                    return TrainingState.load(f"{folder}/{CHECKPOINT}", f"{folder}/{OPTIMIZER}")
            logger.warning("Training starts cold, because %s.", " and ".join(changes))
        except InputError:
            logger.warning("Training starts cold, because version %d, in service, is damaged.", version)
        return None


def _changes(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    return [
        f"{section}.{name} has changed from {old} to {now[section][name]}"
        for section, names in NEED_A_COLD_START.items()
        for name in names
        if (old := before.get(section, {}).get(name)) != now[section][name]
    ]
