"""What is kept of each run, and the state of a workdir. docs/status.md defines each field."""

from datetime import datetime, timedelta
from typing import Literal

from pydantic import AwareDatetime, BaseModel, Field

from ..common.stored import Stored
from .intervals import Estimate, Headline


class Earned(Estimate):
    """The reward per slot that later logs show for a version."""

    attributed: bool
    """Whether the logs name the version. If not, the figures are of all the traffic of its time."""
    impressions: int
    items_served: int
    items_discovered: int

    def updated(self, later: "Earned") -> "Earned":
        """A later window may hold only a part of the rows, or the same rows with more of their clicks."""
        is_fuller = (later.attributed, later.impressions) >= (self.attributed, self.impressions)
        kept = later if is_fuller else self
        if not (self.attributed and later.attributed):
            return kept
        # Once a model has been trained on a discovery, later runs no longer count it as one.
        return kept.model_copy(
            update={"items_discovered": max(self.items_discovered, later.items_discovered)}
        )


class RunRecord(Stored):
    """Each step adds its part, so a run that was cut off has defaults for the rest."""

    started: AwareDatetime
    ended: AwareDatetime | None = None
    verdict: Literal["pushed", "refused", "failed", "unfinished"] = "unfinished"
    version: int | None = None
    rolled_back: bool = False
    headline: str = ""
    reasons: list[str] = Field(default_factory=list)
    refused_in_a_row: int = 0
    kind: Literal["full", "update"] = "full"
    why: str = ""
    """Why the run is of its kind."""
    estimate: Headline | None = None
    earned: Earned | None = None
    rows: int | None = None
    impressions: int | None = None
    logs_until: AwareDatetime | None = None
    servable_items: int | None = None
    drift: list[str] = Field(default_factory=list)
    warm_started: bool | None = None
    training_steps: int | None = None
    seconds: dict[str, float] = Field(default_factory=dict)
    report: str | None = None
    """Relative to the workdir."""
    fingerprint: str = ""
    in_service: int | None = None
    """The version that the run found there."""


class InService(BaseModel):
    version: int
    served_as: int
    """The number that servers report, which is higher after a takedown."""
    pushed: AwareDatetime
    hours_since_push: float
    logs_until: AwareDatetime | None
    hours_since_logs: float | None
    servable_items: int | None

    @classmethod
    def of(cls, run: RunRecord, now: datetime, served_as: int, servable_items: int | None) -> "InService":
        def hours_since(time: datetime) -> float:
            return round((now - time) / timedelta(hours=1), 2)

        assert run.version is not None
        pushed = run.ended or run.started
        return cls(
            version=run.version,
            served_as=served_as,
            pushed=pushed,
            hours_since_push=hours_since(pushed),
            logs_until=run.logs_until,
            hours_since_logs=hours_since(run.logs_until) if run.logs_until else None,
            servable_items=servable_items,
        )


class Withdrawn(BaseModel):
    """The ids by cause. An item may have several."""

    items: int
    in_force: bool
    blocked: list[str]
    blocklist: list[str]
    unavailable: list[str]
    left_out: list[str]


class Status(BaseModel):
    as_of: AwareDatetime
    in_service: InService | None
    withdrawn: Withdrawn | None
    """None if the list is damaged."""
    trial: str | None = None
    """In words, while one is under way."""
    refused_in_a_row: int
    unreadable_records: int
    runs: list[RunRecord]
    """Newest first."""


def streak_warning(refused_in_a_row: int) -> list[str]:
    """Empty for one refusal, which may be chance."""
    warning = f"{refused_in_a_row} runs in a row have been refused, so serving is going stale."
    return [warning] * (refused_in_a_row > 1)
