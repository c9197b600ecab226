"""The training step, as data that any worker can run."""

import contextlib
import logging
from typing import Any

from pydantic import BaseModel

from ..common import storage
from ..common.errors import InputError
from ..evaluation.early_stopping import make_validator
from ..models.data.corpus import Corpus
from ..models.training.backup import Backup
from ..models.training.cluster import Cluster
from ..models.training.loop import Training, new_model
from ..models.training.state import TrainingState
from ..models.training.workers import Workers
from ..serving.releases.checksums import local_version
from ..serving.releases.loading import blaming_damage
from ..serving.releases.manifest import CHECKPOINT, MANIFEST, OPTIMIZER, Manifest
from .provenance import Provenance
from .settings import Settings
from .training_process import train_on_cluster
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


class Origin(BaseModel):
    """An exported model that training may start from."""

    folder: str
    version: int | None = None

    @classmethod
    def of(cls, workdir: Workdir, version: int | None) -> "Origin | None":
        return cls(folder=workdir.registry.path(version), version=version) if version else None


class TrainingJob(BaseModel):
    corpus: str
    settings: Settings
    model_folder: str
    run_folder: str
    origin: Origin | None = None
    backups: str | None = None
    """A folder from which a run that was cut off goes on."""

    def run(self, workers: Workers) -> None:
        with (
            storage.local_copy(self.corpus) as corpus,
            _output(self.model_folder, workers) as model_folder,
            _output(self.run_folder, workers) as run_folder,
        ):
            self._train(workers, Corpus(corpus), model_folder, run_folder)

    def _train(self, workers: Workers, corpus: Corpus, model_folder: str, run_folder: str) -> None:
        settings = self.settings
        start = load_warm_start(self.origin, settings)
        if corpus.summary.is_update and not start:
            raise InputError(
                "These trajectories are only an update of the model in service, and training cannot start "
                "from it. Give the Trainer the TrajectoryGen's workdir and settings, or set "
                "training.full_after to 0."
            )
        version = self.origin.version if self.origin and start else None
        checkpoint = new_model(corpus, settings.model, settings.loss, settings.seed)
        training = Training(checkpoint, corpus, settings.training, settings.seed, start, workers)
        del start  # Frees the old model.

        name = f"v{Backup.FORMAT_VERSION}-{Provenance.of(corpus).fingerprint}-{version}-{workers.count}"
        name += "-update" * corpus.summary.is_update
        validator = (
            make_validator(checkpoint, corpus, settings.serving, training.held_out)
            if workers.is_chief and not corpus.summary.is_update
            else None
        )
        if workers.is_chief and self.backups:
            for stale in set(storage.list_folder(self.backups)) - {name}:
                storage.remove(f"{self.backups}/{stale}")
        log = training.run(validator, run_folder, self.backups and f"{self.backups}/{name}")
        if workers.is_chief:
            checkpoint.save(model_folder)
            training.save_state(f"{model_folder}/{OPTIMIZER_STATE}")
            log.model_copy(update={"warm_started_from": version}).write(f"{run_folder}/{TRAINING_LOG}")


def train_model(
    corpus: Corpus, settings: Settings, model_folder: str, run_folder: str, workdir: Workdir | None
) -> None:
    """On the cluster, if there is one. With a `workdir` it starts from the model in service."""
    job = TrainingJob(
        corpus=corpus.folder, settings=settings, model_folder=model_folder, run_folder=run_folder
    )
    cluster = Cluster.from_environment()
    if workdir:
        job.backups, job.origin = workdir.training, Origin.of(workdir, Provenance.of(corpus).predecessor)
        if cluster and storage.is_remote(workdir.folder) and not storage.is_remote(job.corpus):
            job.corpus = f"{workdir.scratch}/training"  # The other workers cannot see this disk.
            storage.remove(job.corpus)
            storage.copy_folder(corpus.folder, job.corpus)
    if cluster:
        train_on_cluster(job.model_dump_json())
    else:
        job.run(Workers())


def _output(folder: str, workers: Workers) -> contextlib.AbstractContextManager[str]:
    """Only the chief writes, and the others may have no such folder."""
    return storage.local_output(folder) if workers.is_chief else contextlib.nullcontext(folder)


def load_warm_start(origin: Origin | None, settings: Settings, warn: bool = True) -> TrainingState | None:
    if origin is None or not settings.training.warm_start:
        return None
    folder = origin.folder
    try:
        changes = _changes(Manifest.read(f"{folder}/{MANIFEST}").settings, settings.recorded())
        if not changes:
            with local_version(folder, only=(CHECKPOINT, OPTIMIZER)) as copy, blaming_damage(folder):
                return TrainingState.load(f"{copy}/{CHECKPOINT}", f"{copy}/{OPTIMIZER}")
        reason = " and ".join(changes)
    except InputError:
        reason = f"version {origin.version}, in service," if origin.version else "the earlier model"
        reason += " is damaged"
    if warn:
        logger.warning("Training starts cold, because %s.", reason)
    return None


def _changes(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    return [
        f"{section}.{name} has changed from {old} to {now[section][name]}"
        for section, names in NEED_A_COLD_START.items()
        for name in names
        # `auto` is `top_k` wherever there is anything to correct for.
        if {(old := before.get(section, {}).get(name)), now[section][name]} not in ({old}, {"auto", "top_k"})
    ]
