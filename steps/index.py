"""The indexing step: from trained weights to what is served."""

from ..common import storage
from ..evaluation.holdout import sample_queries
from ..models.checkpoint import Checkpoint
from ..models.data.corpus import Corpus
from ..models.data.filters import ItemFilters
from ..models.training.loop import TrainingLog
from ..serving.export.exporter import Exporter
from ..serving.releases.manifest import Lineage
from ..serving.releases.takedowns import read_blocklist
from .provenance import Provenance
from .settings import Settings
from .train import OPTIMIZER_STATE, TRAINING_LOG


def export_model(
    corpus: Corpus, model_folder: str, run_folder: str, settings: Settings, exports: str
) -> None:
    """`exports` is a folder on this machine."""
    with storage.local_copy(corpus.folder) as trajectories, storage.local_copy(model_folder) as weights:
        make_exporter(Corpus(trajectories), weights, run_folder, settings).export(exports)


def make_exporter(corpus: Corpus, model_folder: str, run_folder: str, settings: Settings) -> Exporter:
    """The folders are those that a TrainingJob wrote."""
    checkpoint, provenance = Checkpoint.load(model_folder), Provenance.of(corpus)
    withheld = checkpoint.vocabulary.items["value"].take(corpus.catalogue().withheld).to_pylist()
    # The next run compares its settings with these, so `auto` stays as it was given.
    given = {"correction": "auto"} if settings.loss.correction == "auto" else {}
    as_trained = {"model": checkpoint.card.model, "loss": checkpoint.card.loss.model_copy(update=given)}
    return Exporter(
        checkpoint,
        sample_queries(checkpoint, corpus),
        settings.serving,
        settings.index,
        blocked=read_blocklist(settings.serving.blocklist).union(withheld),
        seed=settings.seed,
        trained_until=corpus.summary.last_time,
        run_settings=settings.model_copy(update=as_trained).recorded(),
        lineage=Lineage(
            fingerprint=provenance.fingerprint,
            logs=provenance.logs,
            traffic=corpus.summary.traffic,
            updated_share=provenance.updated_share,
            baseline=provenance.baseline,
            warm_started_from=TrainingLog.read(f"{run_folder}/{TRAINING_LOG}").warm_started_from,
        ),
        checkpoint_folder=model_folder,
        optimizer_folder=f"{model_folder}/{OPTIMIZER_STATE}",
        filters=ItemFilters.load(corpus.filters_path),
    )
