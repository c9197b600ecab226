"""How an index was tuned, and how well it does."""

from typing import Literal

from pydantic import BaseModel


class IndexReport(BaseModel):
    kind: Literal["exact", "partitioned", "scann"]
    settings: dict[str, int] = {}
    recall: float
    """The share of the exact top M that is retrieved."""
    mass: float
    """The share of the whole catalogue's softmax mass that is retrieved."""
    exact_mass: float
    """The same for the exact top M, which no index can exceed."""
