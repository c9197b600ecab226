"""A second model, on a share of the users.

It needs neither TensorFlow nor pydantic, as the client reads it.
"""

import contextlib
import hashlib
import json
import time
from dataclasses import asdict, dataclass
from typing import Any

from ...common import storage
from ...common.errors import InputError, StorageError

TRIAL, FOLDER, TRIAL_MODEL_NAME = "trial.json", "trial", "topk-trial"
FORMAT_VERSION = 1
# A candidate that has won keeps its users this long, while servers load it as the model in service.
HANDOVER_SECONDS = 600


@dataclass(frozen=True)
class Trial:
    """Times are epoch seconds. The candidate is a version in FOLDER, which is laid out as `serving/` is."""

    control: int
    candidate: int
    share: float
    starts: float
    ended: float | None = None
    promoted: int | None = None
    """The version that the candidate became, if it won."""
    estimate: dict[str, Any] | None = None

    @classmethod
    def of(cls, serving_folder: str) -> "Trial | None":
        """The latest, though it may have ended."""
        try:
            content = json.loads(storage.read_bytes(path := f"{serving_folder}/{TRIAL}"))
            if content.pop("format_version") <= FORMAT_VERSION:
                return cls(**content)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{path} is damaged. Restore it, or delete it to end the trial.") from None
        raise InputError(f"{path} was written by a newer release. Upgrade topk-reinforce.")

    def save(self, serving_folder: str) -> None:
        content = {"format_version": FORMAT_VERSION, **asdict(self)}
        storage.write_bytes(f"{serving_folder}/{TRIAL}", json.dumps(content, indent=2).encode())

    @property
    def split(self) -> dict[object, float]:
        return {self.control: 1 - self.share, self.candidate: self.share}

    @property
    def needs_candidate(self) -> bool:
        return self.ended is None or (
            self.promoted is not None and time.time() < self.ended + HANDOVER_SECONDS
        )

    def has(self, user: str) -> bool:
        """Whether the user gets the candidate now.

        Each trial draws its own users, and this must never change.
        """
        digest = hashlib.blake2b(f"{self.candidate}:{user}".encode(), digest_size=8).digest()
        is_drawn = bool(user) and int.from_bytes(digest, "big") < self.share * 2**64
        return is_drawn and self.needs_candidate and time.time() >= self.starts

    def describe(self) -> str:
        users = f"{100 * self.share:g}% of the users"
        return f"Version {self.candidate} is on trial against {self.control}, for {users}."


def open_trial(serving_folder: str) -> Trial | None:
    trial = Trial.of(serving_folder)
    return trial if trial and trial.ended is None else None


def check_no_trial(serving_folder: str) -> None:
    if trial := open_trial(serving_folder):
        raise InputError(f"{trial.describe()} Nothing can replace either arm before `topk trial end`.")


class TrialWatcher:
    """Reads it at most once a second, and keeps the last that it could read."""

    def __init__(self, serving_folder: str) -> None:
        self._folder, self._trial, self._read_at = serving_folder, Trial.of(serving_folder), time.monotonic()

    def latest(self) -> Trial | None:
        if time.monotonic() > self._read_at + 1:
            self._read_at = time.monotonic()
            with contextlib.suppress(InputError, StorageError, OSError):
                self._trial = Trial.of(self._folder)
        return self._trial
