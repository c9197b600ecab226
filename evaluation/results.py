"""What an evaluation finds. docs/evaluation.md defines each figure."""

from typing import Literal

from pydantic import BaseModel, Field

from ..common.stored import Stored
from ..serving.indexes.report import IndexReport
from .intervals import Estimate, Headline
from .status import streak_warning

VERDICT = "verdict.json"
REPORT = "report.html"


class Segment(BaseModel):
    name: str
    impressions: int
    logged: float
    estimate: Estimate


class Evidence(BaseModel):
    """What is behind the headline."""

    share: float
    """Of the model's slots, those that the logs show something like."""
    advice: list[str]
    """What would narrow the interval, most useful first."""
    logged: Estimate
    in_service: Estimate | None
    segments: list[Segment]
    attention: dict[int, float]
    """By position, against the first. Empty if the logs have no positions."""
    half_life_hours: float | None
    """Of an item's appeal. None if the logs show no ageing."""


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
    """Mean reward per slot. But for `doubly_robust`, which is the headline, it ignores position and age."""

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
        return {"Self-normalised IPS": self.snips, "IPS": self.ips, "Capped IPS": self.capped_ips}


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


class Spread(BaseModel):
    """How concentrated and how personal the slates are."""

    items: int
    """That can be served."""
    served_items: int
    """That are among the best K in some held-out state."""
    top_share: float
    """Of all slots, what the K most served items fill."""
    overlap: float
    """The share of their items that two slates have in common, on average."""


class Evaluation(Stored):
    estimate: Headline | None = None
    evidence: Evidence | None = None
    """Both are None only in a verdict that an earlier release wrote."""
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
    titles: dict[str, str] = Field(default_factory=dict)
    """Of the samples' items."""
    spread: Spread | None = None
    long_term: Estimate | None = None
    """The estimate with each gain's consequence added. None where no item differs in that."""


class Check(BaseModel):
    name: str
    passed: bool
    detail: str
    headline: str = ""
    """Of a failure whose `detail` is long, the part that says what is wrong."""
    judged: bool = True
    """False where the logs cannot say. Such a check neither vouches for the model nor refuses it."""

    @property
    def refuses(self) -> bool:
        return self.judged and not self.passed

    @classmethod
    def failed(cls, name: str, headline: str, *rest: str) -> "Check":
        return cls(name=name, passed=False, detail=" ".join([headline, *rest]), headline=headline)


class Verdict(Stored):
    blessed: bool
    checks: list[Check]
    evaluation: Evaluation | None
    """None if the model cannot be run."""
    refused_in_a_row: int = 0
    """How many runs have been refused since the model in service went in, with this one."""

    @property
    def reasons(self) -> list[str]:
        return [check.detail for check in self.checks if check.refuses]

    @property
    def headline(self) -> str:
        """Of the first check that failed, if any did."""
        return next((check.headline or check.detail for check in self.checks if check.refuses), "")


def refusal_text(reasons: list[str], refused_in_a_row: int) -> str:
    way_on = (
        "Mend that and run again, or to push it regardless, run with --set evaluation.gate=false. Where "
        "the logs cannot tell, `topk trial start` tries it on a few users."
    )
    return " ".join([*reasons, *streak_warning(refused_in_a_row), way_on])
