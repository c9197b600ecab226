"""Settings that say how logs become trajectories."""

import importlib.util
import itertools
import os
import shlex
from typing import Literal

from pydantic import Field, field_validator

from ..common.settings import Section
from .catalogue.settings import CatalogueSettings, UserSettings
from .logs.settings import ColumnSettings, FeedbackSettings, LogSettings

LOCAL_RUNNERS = ("FnApi", "Direct", "BundleBasedDirect", "SwitchingDirect", "Prism")
RUNNERS = (*LOCAL_RUNNERS, "Dask", "Dataflow", "Flink", "Spark", "Portable")
# Each holds a bucket of users in memory.
MAX_LOCAL_THREADS = 4
# Beam does not know this one by its short name.
DASK_RUNNER = "apache_beam.runners.dask.dask_runner.DaskRunner"


class TrajectorySettings(Section):
    discount: float | None = Field(default=None, ge=0, le=1)
    horizon_hours: float | None = Field(default=None, ge=0, le=1e6)
    history: int = Field(default=50, ge=1, le=10_000)
    window: int = Field(default=100, ge=1)

    @property
    def horizon(self) -> float:
        """In hours. The critic can look a week ahead, where a plain sum would drown in noise."""
        if self.horizon_hours is not None:
            return self.horizon_hours
        return 7 * 24.0 if self.discount is None else 6.0


class SplitSettings(Section):
    by: Literal["user", "time"] = "user"
    holdout: float = Field(default=0.15, ge=0, lt=1)


class WindowSettings(Section):
    days: float | None = Field(default=None, gt=0, le=1e5)
    history_days: float = Field(default=90.0, ge=0, le=1e5)
    half_life_hours: float | None = Field(default=24.0, gt=0, le=1e7)


class BeamSettings(Section):
    args: list[str] = Field(default_factory=list)

    @field_validator("args", mode="before")
    @classmethod
    def _options(cls, value: object) -> object:
        return shlex.split(value) if isinstance(value, str) else value or []

    @field_validator("args")
    @classmethod
    def _known_runner(cls, args: list[str]) -> list[str]:
        runner = runner_in(args)
        if runner == "dask" and not importlib.util.find_spec("distributed"):
            raise ValueError("Dask is not installed. Install topk-reinforce with its extra, [dask]")
        if runner and "." not in _runner_option(args) and runner not in map(str.lower, RUNNERS):
            raise ValueError(f"--runner must be a class's full name, or {'Runner, '.join(RUNNERS)}Runner")
        return args

    @property
    def uses_dask(self) -> bool:
        return runner_in(self.args) == "dask"

    @property
    def with_runner(self) -> list[str]:
        if self.uses_dask:
            # An element is a whole task, and Dask would put 128 of them on one worker.
            sized = any(
                argument.startswith(("--dask_partition_size", "--dask_npartitions")) for argument in self.args
            )
            return [*self.args, f"--runner={DASK_RUNNER}", *["--dask_partition_size=1"] * (not sized)]
        if runner_in(self.args):
            return self.args
        # Beam's default local runner would download a binary. These workers are threads, and need no port.
        threads = min(len(os.sched_getaffinity(0)), MAX_LOCAL_THREADS)
        return [f"--direct_num_workers={threads}", *self.args, "--runner=FnApiRunner"]


def runner_in(args: list[str]) -> str:
    """The runner's short name in lower case, however the options spell it, or "" if they name none."""
    return _runner_option(args).rpartition(".")[2].lower().removesuffix("runner")


def runs_elsewhere(args: list[str]) -> bool:
    """Whether the workers may be on other machines."""
    return runner_in(args) not in ("", *map(str.lower, LOCAL_RUNNERS))


def _runner_option(args: list[str]) -> str:
    words = [word for argument in args for word in argument.split("=", 1)]
    return dict(itertools.pairwise(words)).get("--runner", "")


class IngestSettings(Section):
    """The sections of `Settings` that ingestion reads."""

    columns: ColumnSettings = ColumnSettings()
    logs: LogSettings = LogSettings()
    feedback: FeedbackSettings = FeedbackSettings()
    catalogue: CatalogueSettings = CatalogueSettings()
    users: UserSettings = UserSettings()
    trajectories: TrajectorySettings = TrajectorySettings()
    split: SplitSettings = SplitSettings()
    window: WindowSettings = WindowSettings()
