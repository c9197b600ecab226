"""What one run leaves for the next. It is all files, so that it can lie in a bucket."""

from dataclasses import dataclass

from ..common import storage
from ..serving.releases.registry import Registry
from .run_store import RunStore


@dataclass(frozen=True)
class Workdir:
    folder: str

    @property
    def registry(self) -> Registry:
        return Registry(f"{self.folder}/serving")

    @property
    def cache(self) -> str:
        return f"{self.folder}/cache"

    @property
    def ledger(self) -> str:
        return f"{self.folder}/ledger.json"

    @property
    def training(self) -> str:
        return f"{self.folder}/training"

    @property
    def scratch(self) -> str:
        """In a bucket, for the trajectories that workers on other machines write or read."""
        return f"{self.folder}/scratch"

    @property
    def runs(self) -> RunStore:
        return RunStore(self.folder)

    def tidy(self, versions: int) -> None:
        """For when no run is left to finish."""
        self.registry.prune(versions)
        storage.remove(self.training)
        if storage.is_remote(self.folder):
            storage.remove(self.scratch)
