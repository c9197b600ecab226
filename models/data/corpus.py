"""A folder of trajectories: the TFRecord splits, the vocabulary and a summary."""

import math
from dataclasses import dataclass
from functools import cached_property

from pydantic import BaseModel

from ...common.errors import InputError
from ...common.stored import Stored, list_folder
from .features import Catalogue
from .vocabulary import Vocabulary


class SplitSummary(BaseModel):
    records: int
    impressions: int
    rewarded: int
    with_propensity: int
    positive_return: float
    negative_return: float
    """Both are sums of sizes."""


class Traffic(BaseModel):
    """The impressions of a span of time."""

    impressions: int
    hours: float
    reward_sum: float
    reward_squares: float
    unknown_items: int = 0
    """How many are of items that the model in service does not know."""

    @property
    def rewards_vary(self) -> bool:
        return not math.isclose(self.reward_squares * self.impressions, self.reward_sum**2, rel_tol=1e-9)


class CorpusSummary(Stored):
    rows: int
    """All that were read: those of the splits, and the rejected, expired and dropped ones."""
    rejected_rows: int
    expired_rows: int
    """Older than the window."""
    duplicate_rows: int
    """Copies after the first, whether kept or dropped."""
    users: int
    items: int
    reward_sum: float
    first_time: str
    last_time: str
    history: int
    """How many of the latest rewarded events every state was built from, at least."""
    splits: dict[str, SplitSummary]
    traffic: Traffic
    recent: Traffic | None
    """What came after the logs of the model in service ended."""
    half_life_hours: float | None = None
    """Of the vocabulary's `trend`."""


@dataclass(frozen=True)
class Corpus:
    folder: str

    @property
    def summary_path(self) -> str:
        return f"{self.folder}/summary.json"

    @property
    def vocabulary_folder(self) -> str:
        return f"{self.folder}/vocabulary"

    @property
    def rejects_path(self) -> str:
        return f"{self.folder}/rejects.csv"

    @cached_property
    def summary(self) -> CorpusSummary:
        return CorpusSummary.read(self.summary_path)

    @cached_property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary.load(self.vocabulary_folder)

    @property
    def catalogue_path(self) -> str:
        return f"{self.folder}/catalogue.npz"

    def catalogue(self) -> Catalogue:
        """It is large, so it is not kept."""
        return Catalogue.load(self.catalogue_path)

    def check_rewards(self) -> None:
        splits = self.summary.splits
        if not any(split.rewarded for split in splits.values()):
            raise InputError(
                "Every reward in the window is zero. Raise window.days, or check the job that adds rewards."
                if self.summary.expired_rows
                else "Every reward in the logs is zero. Name the right column with columns.reward."
            )
        if not splits["train"].rewarded:
            raise InputError("Every rewarded impression is held out. Add logs, or use --set split.holdout=0.")
        if not splits["train"].positive_return:
            raise InputError(
                "No reward in training is positive, so the logs say only what to avoid. Give the good "
                "outcome a worth, for example with --set 'columns.reward_values={-1: 0, 0: 1}'."
            )

    def split_folder(self, split: str) -> str:
        return f"{self.folder}/Split-{split}"

    def files(self, split: str) -> list[str]:
        folder = self.split_folder(split)
        return [f"{folder}/{name}" for name in list_folder(folder) if not name.startswith(".")]
