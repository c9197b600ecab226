"""Settings of the served slates and of the index."""

from pydantic import Field, model_validator

from ..common.settings import Section


class ServingSettings(Section):
    k: int = Field(default=16, ge=1)
    k_greedy: int | None = Field(default=None, ge=0)
    explore: float = Field(default=0.05, ge=0, le=1)
    candidates: int = Field(default=200, ge=1)
    allow_repeats: bool = False
    blocklist: str | None = None

    @model_validator(mode="after")
    def _check_sizes(self) -> "ServingSettings":
        if self.k_greedy is not None and self.k_greedy > self.k:
            raise ValueError(f"serving.k_greedy ({self.k_greedy}) must be at most serving.k ({self.k})")
        if self.candidates < self.k:
            raise ValueError(f"serving.candidates ({self.candidates}) must be at least serving.k ({self.k})")
        return self


class IndexSettings(Section):
    recall: float = Field(default=0.95, gt=0, le=1)
    exact_below: int = Field(default=20_000, ge=1_000)


class KeepSettings(Section):
    versions: int = Field(default=5, ge=1)
    runs: int = Field(default=5, ge=1)
