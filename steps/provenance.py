"""What a run is made from: its log files, its settings and the model that was in service."""

import json
from collections.abc import Sequence
from typing import Any

from pydantic import Field

from ..common.stored import Stored
from ..ingest.availability import read_availability
from ..ingest.catalogue.reader import catalogue_digest
from ..ingest.settings import IngestSettings
from ..ingest.sources import Source, digest_of
from ..models.data.corpus import Corpus, Scope
from ..models.data.profile import Baseline
from ..serving.releases.manifest import LogFile
from ..serving.releases.takedowns import read_blocklist
from .settings import Settings

NO_EFFECT_ON_THE_MODEL = ("keep", "drift")


class Provenance(Stored):
    fingerprint: str
    logs: list[LogFile]
    in_service: int | None
    drift: list[str]
    notes: list[str]
    """What the shape of the logs costs the model."""
    files_read: int = 0
    """How many were new or changed."""
    settings: dict[str, Any] = Field(default_factory=dict)
    breaks: list[str] = Field(default_factory=list)
    """What the data checks found."""
    baseline: Baseline | None = None
    scope: Scope = Scope()
    updated_share: float | None = None

    @property
    def predecessor(self) -> int | None:
        """The version that the new model starts from and is compared with."""
        return None if self.scope.forgets else self.in_service

    @staticmethod
    def path(corpus: Corpus) -> str:
        return f"{corpus.folder}/provenance.json"

    @classmethod
    def of(cls, corpus: Corpus) -> "Provenance":
        return cls.read(cls.path(corpus))

    def settings_with(self, given: Settings | None) -> Settings:
        """For a later step. It cannot change how the trajectories were made."""
        recorded = Settings.model_validate(self.settings)
        if given is None:
            return recorded
        return (
            given.model_copy(update={name: getattr(recorded, name) for name in IngestSettings.model_fields})
            if self.settings
            else given
        )


def fingerprint(sources: Sequence[Source], settings: Settings) -> str:
    """Equal for two runs of which the second has nothing to learn. Availability is not learned."""
    chosen = {key: value for key, value in settings.recorded().items() if key not in NO_EFFECT_ON_THE_MODEL}
    blocked = sorted(read_blocklist(settings.serving.blocklist))
    logs, listed = sorted(source.key for source in sources), read_availability(settings)
    catalogue = listed.digest_of_the_rest if listed else ""
    return digest_of(
        json.dumps([logs, chosen, blocked, catalogue, catalogue_digest(settings.users)], sort_keys=True)
    )
