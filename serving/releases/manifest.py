"""What an exported version says about itself, and where its parts lie."""

from typing import Any, Literal

from pydantic import BaseModel, Field

from ...common.stored import Stored
from ...models.data.profile import Baseline
from ...models.data.traffic import Traffic
from ..indexes.report import IndexReport
from ..settings import ServingSettings

Flavour = Literal["portable", "scann"]
FLAVOURS: tuple[Flavour, ...] = ("portable", "scann")

MANIFEST = "assets.extra/manifest.json"
WARMUP = "assets.extra/tf_serving_warmup_requests"
CHECKPOINT = "assets.extra/checkpoint"
OPTIMIZER = "assets.extra/optimizer"
QUERIES = "assets.extra/queries.npy"
STANDALONE_INDEX = "assets.extra/scann"
INDEXED_ITEMS = f"{STANDALONE_INDEX}/item_ids.json"
FILTERS = "assets.extra/filters.npz"
BLOCKED = "assets/blocked.txt"


class LogFile(BaseModel):
    path: str
    size: int
    digest: str


class Lineage(BaseModel):
    fingerprint: str
    """Of the logs and the settings together."""
    logs: list[LogFile]
    traffic: Traffic
    warm_started_from: int | None
    baseline: Baseline | None = None
    updated_share: float | None = None
    """How much had changed since the last full retrain. None if it is unknown."""


class Manifest(Stored):
    flavour: Flavour
    items: int
    """How many can be recommended."""
    contexts: list[str]
    """The context columns, in the order that requests give them."""
    filters: list[str] = Field(default_factory=list)
    """The columns that `require` may name."""
    serving: ServingSettings
    index: IndexReport
    trained_until: str
    settings: dict[str, Any]
    """All the settings of the run that made it."""
    lineage: Lineage | None = None

    @property
    def has_catalogue(self) -> bool:
        return bool(self.settings.get("catalogue", {}).get("path"))


def flavours_in(exports: object) -> dict[Flavour, str]:
    """The folder of each, within what the Exporter wrote."""
    return {flavour: f"{exports}/{flavour}" for flavour in FLAVOURS}
