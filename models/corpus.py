"""A folder of trajectories: the TFRecord splits, the vocabulary and a summary."""

from dataclasses import dataclass
from functools import cached_property

import tensorflow as tf
from pydantic import BaseModel

from .stored import Stored
from .vocabulary import Vocabulary


class SplitSummary(BaseModel):
    records: int
    impressions: int
    rewarded: int
    with_propensity: int
    absolute_return: float


class CorpusSummary(Stored):
    rows: int
    rejected_rows: int
    users: int
    items: int
    reward_sum: float
    first_time: str
    last_time: str
    history: int
    """How many of the latest rewarded events every state was built from, at least."""
    splits: dict[str, SplitSummary]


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

    def split_folder(self, split: str) -> str:
        return f"{self.folder}/Split-{split}"

    def files(self, split: str) -> list[str]:
        folder = self.split_folder(split)
        return [f"{folder}/{name}" for name in sorted(tf.io.gfile.listdir(folder))]
