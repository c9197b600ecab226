"""What one run leaves for the next. It is all files, so that it can lie in a bucket."""

from dataclasses import dataclass

from ..common.errors import InputError
from ..common.stored import Stored, remove_folder
from ..serving.releases.registry import Registry

LAST_RUN = "last-run.json"


class LastRun(Stored):
    """The latest run that reached a verdict."""

    fingerprint: str
    pushed: bool
    in_service: int | None
    refused_in_a_row: int = 1
    """Of meaning only if it was not pushed."""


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
    def training(self) -> str:
        return f"{self.folder}/training"

    def last_run(self) -> LastRun | None:
        try:
            return LastRun.read(f"{self.folder}/{LAST_RUN}")
        except InputError:
            return None  # It only saves repeating a run.

    def refusals(self) -> int:
        """How many runs in a row have been refused since the model in service went in."""
        last = self.last_run()
        is_refused = last and not last.pushed and last.in_service == self.registry.in_service
        return last.refused_in_a_row if last and is_refused else 0

    def record_run(self, fingerprint: str, pushed: bool) -> None:
        streak = 0 if pushed else self.refusals() + 1
        LastRun(
            fingerprint=fingerprint,
            pushed=pushed,
            in_service=self.registry.in_service,
            refused_in_a_row=streak,
        ).write(f"{self.folder}/{LAST_RUN}")

    def tidy(self, versions: int) -> None:
        """For when no run is left to finish."""
        self.registry.prune(versions)
        remove_folder(self.training)
