"""Sets a workdir's logs against those that it last read. It does not load TensorFlow."""

import contextlib
from collections.abc import Sequence

from ..common import storage
from ..common.errors import InputError
from ..ingest.removals import Comparison, Ledger, Loss, ReadFile
from ..ingest.settings import IngestSettings
from ..ingest.sources import Source, cache_key, prune_cache
from ..ingest.staging import StagedPart
from ..serving.releases.manifest import LogFile
from .workdir import Workdir


def compare_logs(workdir: Workdir, sources: Sequence[Source], settings: IngestSettings) -> Comparison:
    registry = workdir.registry
    manifests = {version: registry.manifest(version) for version in registry.versions}
    trained_on = {
        version: each.lineage.logs if each and each.lineage else [] for version, each in manifests.items()
    }
    ledger = read_ledger(workdir)
    if ledger is None:
        newest = max(trained_on, default=0)
        files = [_as_read(file, workdir.cache, settings) for file in trained_on.get(newest, [])]
        ledger = Ledger(files=files, begun_after=newest)
    counts_copies = settings.logs.duplicates == "keep"
    return Comparison.of(ledger, workdir.ledger, workdir.cache, sources, trained_on, counts_copies)


def read_ledger(workdir: Workdir) -> Ledger | None:
    with contextlib.suppress(InputError):
        return Ledger.read(workdir.ledger)
    return None


def forget_unread(workdir: Workdir, sources: Sequence[Source], settings: IngestSettings) -> None:
    """For a run with nothing to train, as when the file that got a model refused has been removed."""
    if (comparison := compare_logs(workdir, sources, settings)).gone:
        comparison.record(Loss(file, file.last_time) for file in comparison.gone)
    prune_cache(workdir.cache, [source.key for source in sources])


def _as_read(file: LogFile, cache: str, settings: IngestSettings) -> ReadFile:
    """Of a model whose run left no ledger. Its rows may still be in the cache, in any format."""
    keys = (
        cache_key(file, is_feedback, settings, version)
        for version in range(3, StagedPart.FORMAT_VERSION + 1)
        for is_feedback in (False, True)
    )
    key = next((key for key in keys if storage.exists(f"{cache}/{key}/0.json")), "none")
    return ReadFile(**dict(file), key=key, read_after=0)
