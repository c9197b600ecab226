"""A folder of trajectories: the TFRecord splits, the vocabulary and a summary."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal

from pydantic import BaseModel, Field

from ...common import storage
from ...common.errors import InputError
from ...common.stored import Stored
from .features import Catalogue
from .profile import Profile
from .traffic import Traffic
from .vocabulary import Vocabulary

MAX_FAILURES, ALIKE = 0.02, 0.8


class Skips(BaseModel):
    """Rewards under the median impression's, such as swipes where the reward is watch time."""

    below: float = 0.0
    count: int = 0
    mean: float = 0.0
    """Of the impressions that are no gain."""
    kept_share: float = 1.0
    """Of all the reward, what the gains earn over that."""


class SplitSummary(BaseModel):
    records: int
    impressions: int
    rewarded: int
    with_propensity: int
    disliked: int | None = None
    positive_return: float
    negative_return: float
    """Both are sums of sizes, in which the largest few are capped."""
    skips: Skips = Skips()


class Scope(BaseModel):
    """Whether the training split has the whole window, or only what an update of the last model needs."""

    kind: Literal["full", "update"] = "full"
    why: str = ""
    new_share: float = 0.0
    """Of the window, for an update."""
    forgets: bool = False
    """The model in service learned from rows that no longer count, so nothing of it may carry over."""


class CorpusSummary(Stored):
    FORMAT_VERSION: ClassVar[int] = 4

    rows: int
    """All that were read: those of the splits, any dropped duplicates, and the other counts below."""
    rejected_rows: int
    expired_rows: int
    """Older than the window."""
    duplicate_rows: int
    """Copies after the first, whether kept or dropped."""
    joined_reactions: int = 0
    repeated_reactions: int = 0
    unmatched_reactions: int = 0
    retried_rows: int = 0
    """Of slates that a later answer to the same request replaced."""
    pending_rows: int = 0
    """Impressions too recent to have had their reactions. A later run takes them."""
    heavy_user_rows: int = 0
    """Of the users who are left out, as each would outweigh the others."""
    uncut_rows: int = 0
    """Training rows that an update leaves out."""
    scope: Scope = Scope()
    users: int
    items: int
    reward_sum: float
    first_time: str
    last_time: str
    """Where the targets end."""
    history: int
    """How many of the latest rewarded events every state was built from, at least."""
    is_discounted: bool = True
    """Whether a discount was given. If not, a return is the reward alone, and the critic looks ahead."""
    horizon_hours: float = 6.0
    splits: dict[str, SplitSummary]
    traffic: Traffic
    recent: Traffic | None
    """What came after the logs of the model in service ended."""
    half_life_hours: float | None = None
    """Of the vocabulary's `trend`."""
    commonest_reward_share: float
    """The share of the impressions that have the commonest positive reward, or one near it."""
    profiles: list[Profile] = Field(default_factory=list)
    """Of the window, oldest first."""
    versions: dict[str, Traffic] = Field(default_factory=dict)
    """What each of our own versions earned in the window, by the slate log's `model_version`."""
    notes: list[str] = Field(default_factory=list)
    """Who is left out, and what looks wrong with the reactions."""

    @classmethod
    def migrated(cls, content: dict[str, Any]) -> dict[str, Any]:
        if content["format_version"] == 1:
            traffic = Traffic(**content["traffic"])
            are_equal = math.isclose(traffic.reward_squares * traffic.impressions, traffic.reward_sum**2)
            content["commonest_reward_share"] = float(are_equal)
        return content

    @property
    def impressions(self) -> int:
        """Those in the window after any join, with the pending ones."""
        return self.traffic.impressions + self.pending_rows

    @property
    def is_update(self) -> bool:
        return self.scope.kind == "update"

    @property
    def rewarded_share(self) -> float:
        splits = self.splits.values()
        return sum(split.rewarded for split in splits) / sum(split.impressions for split in splits)

    @property
    def is_clicks_alone(self) -> bool:
        """Whether next to nothing was ignored or disliked, and most rewards are alike."""
        training = self.splits["train"]
        dislikes = training.negative_return / (training.positive_return or 1)
        if training.disliked is not None:  # By their number, as one stray size could outweigh all the rest.
            dislikes = training.disliked / max(training.impressions, 1)
        return 1 - self.rewarded_share + dislikes < MAX_FAILURES and self.commonest_reward_share > ALIKE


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

    @property
    def filters_path(self) -> str:
        return f"{self.folder}/filters.npz"

    def catalogue(self) -> Catalogue:
        """It is large, so it is not kept."""
        return Catalogue.load(self.catalogue_path)

    def check_rewards(self) -> None:
        splits = self.summary.splits
        if not any(split.rewarded for split in splits.values()):
            if self.summary.notes:
                raise InputError(" ".join(["Every reward in the window is zero.", *self.summary.notes]))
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
        return [f"{folder}/{name}" for name in storage.list_folder(folder) if not name.startswith(".")]
