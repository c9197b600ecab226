"""What an evaluation finds. docs/evaluation.md defines each figure."""

from typing import Literal

import numpy as np
from pydantic import BaseModel

from ..common.stored import Stored
from ..serving.indexes.tuning import IndexReport

VERDICT = "verdict.json"
REPORT = "report.html"


class Estimate(BaseModel):
    value: float
    low: float
    high: float

    @classmethod
    def of(cls, value: float, resampled: np.ndarray) -> "Estimate":
        """With a 95% percentile interval."""
        low, high = np.quantile(resampled, [0.025, 0.975])
        return cls(value=value, low=low, high=high)

    def __str__(self) -> str:
        return f"{self.value:,.4g} ({self.low:,.4g} to {self.high:,.4g})"


class Ranking(BaseModel):
    recall: float
    ndcg: float
    weighted_recall: float
    coverage: float
    long_tail_share: float

    @staticmethod
    def names(k: int) -> dict[str, str]:
        return {
            "recall": f"Recall@{k}",
            "ndcg": f"NDCG@{k}",
            "weighted_recall": f"Reward-weighted recall@{k}",
            "coverage": "Catalogue coverage",
            "long_tail_share": "Long-tail share",
        }


class OffPolicy(BaseModel):
    """Mean reward per slot."""

    behaviour: Literal["logged", "learned", "mixed"]
    logged_reward: Estimate
    ips: Estimate
    capped_ips: Estimate
    snips: Estimate
    doubly_robust: Estimate
    effective_sample_size: float
    mean_weight: float
    supported: bool
    doubts: list[str]
    """Why the logs cannot support an estimate, if they cannot."""
    weight_edges: list[float]
    weight_counts: list[int]

    def estimates(self) -> dict[str, Estimate]:
        return {
            "Doubly robust": self.doubly_robust,
            "Self-normalised IPS": self.snips,
            "IPS": self.ips,
            "Capped IPS": self.capped_ips,
        }


class Calibration(BaseModel):
    error: float
    log_loss: float
    popularity_log_loss: float
    within_factor_two: float | None
    """The share of impressions whose β is within a factor of two of the logged propensity."""
    predicted: list[float]
    observed: list[float]


class PopularityCurve(BaseModel):
    """The share of slots that go to the items up to each rank of logged popularity."""

    ranks: list[int]
    logged: list[float]
    model: list[float]


class Sample(BaseModel):
    history: list[str]
    slate: list[str]


class Evaluation(Stored):
    k: int
    users: int
    impressions: int
    notes: list[str]
    ranking: Ranking
    popularity_baseline: Ranking
    off_policy: OffPolicy
    calibration: Calibration | None
    indexes: dict[str, IndexReport]
    popularity_curve: PopularityCurve
    samples: list[Sample]


class Check(BaseModel):
    name: str
    passed: bool
    detail: str


class Verdict(Stored):
    blessed: bool
    checks: list[Check]
    evaluation: Evaluation | None
    """None if the model cannot be run."""

    @property
    def reasons(self) -> list[str]:
        return [check.detail for check in self.checks if not check.passed]
