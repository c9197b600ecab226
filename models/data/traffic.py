"""How much was shown, and what it earned."""

from collections.abc import Sequence

from pydantic import BaseModel


class Traffic(BaseModel):
    """The impressions of a span of time."""

    impressions: int
    hours: float
    reward_sum: float
    reward_squares: float
    users: int = 0
    user_squares: list[float] = [0, 0, 0]
    """Over the users, the sums of reward², reward × impressions and impressions²."""
    unknown_items: int = 0
    """How many are of items that the model in service does not know."""
    items: int = 0
    """How many distinct items were shown."""
    discovered: int = 0
    """How many items earned a reward, and had earned none in the logs of the model in service."""


def together(parts: Sequence[Traffic]) -> Traffic:
    """Of one span of time. The parts may share items, so those are counted as in the part with most."""
    sums = ("impressions", "reward_sum", "reward_squares", "users", "unknown_items")
    parts = parts or [Traffic(impressions=0, hours=0, reward_sum=0, reward_squares=0)]
    return Traffic(
        user_squares=[sum(x.user_squares[place] for x in parts) for place in range(3)],
        **{
            name: (sum if name in sums else max)(getattr(x, name) for x in parts)
            for name in Traffic.model_fields.keys() - {"user_squares"}
        },
    )
