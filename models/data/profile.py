"""What the logs looked like over a stretch of time, in counts that add up. The gate's data checks read it."""

from collections import Counter
from collections.abc import Iterable

from pydantic import BaseModel, Field

SUMS = ("impressions", "rewarded", "log_sizes", "copies")
ID_COLUMNS = ("user", "item")


class Profile(BaseModel):
    start: int = 0
    """In epoch milliseconds."""
    impressions: int = 0
    rewarded: int = 0
    log_sizes: float = 0.0
    """The sum of the logs of the rewards' sizes."""
    copies: int = 0
    """Rows that repeat another, and were kept."""
    shapes: dict[str, dict[str, int]] = Field(default_factory=dict)
    """For each of ID_COLUMNS, how often each format of id occurs in a sample of the rows."""

    @classmethod
    def total(cls, profiles: Iterable["Profile"]) -> "Profile":
        profiles = list(profiles)
        shapes: dict[str, dict[str, int]] = {column: Counter() for column in ID_COLUMNS}
        for profile in profiles:
            for column, counts in profile.shapes.items():
                shapes[column].update(counts)
        sums = {name: sum(getattr(profile, name) for profile in profiles) for name in SUMS}
        return cls(start=min((profile.start for profile in profiles), default=0), shapes=shapes, **sums)


class Baseline(BaseModel):
    """What a pushed model's logs were like."""

    whole: Profile
    latest: Profile
    accepted_until: int | None
    """A model was pushed in spite of a change before this time, so that change is meant."""
