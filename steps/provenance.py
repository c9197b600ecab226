"""What a run is made from: its log files, its settings and the model that was in service."""

import json
from collections.abc import Sequence

from ..common.stored import Stored
from ..ingest.catalogue.reader import catalogue_digest
from ..ingest.sources import Source, digest_of
from ..models.data.corpus import Corpus
from ..serving.export.blocklist import read_blocklist
from ..serving.releases.manifest import LogFile

NO_EFFECT_ON_THE_MODEL = ("keep", "drift")


class Provenance(Stored):
    fingerprint: str
    logs: list[LogFile]
    in_service: int | None
    drift: list[str]
    notes: list[str]
    """What the shape of the logs costs the model."""

    @staticmethod
    def path(corpus: Corpus) -> str:
        return f"{corpus.folder}/provenance.json"

    @classmethod
    def of(cls, corpus: Corpus) -> "Provenance":
        return cls.read(cls.path(corpus))


def fingerprint(sources: Sequence[Source], settings: str) -> str:
    """Equal for two runs of which the second has nothing to add. `settings` is JSON."""
    chosen = {key: value for key, value in json.loads(settings).items() if key not in NO_EFFECT_ON_THE_MODEL}
    blocked = sorted(read_blocklist(chosen["serving"]["blocklist"]))
    logs, catalogue = sorted(source.key for source in sources), catalogue_digest(chosen["catalogue"]["path"])
    return digest_of(json.dumps([logs, chosen, blocked, catalogue], sort_keys=True))
