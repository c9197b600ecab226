"""Says which model answers each user, while a trial is on."""

import contextlib
import logging
import os
from typing import NamedTuple

from ...common.errors import InputError, StorageError
from ..releases.trials import FOLDER, Trial
from .servable import Servable
from .watcher import VersionWatcher

logger = logging.getLogger(__name__)


class Arm(NamedTuple):
    servable: Servable
    logged_as: int
    """In a trial that is the model's own number, so that a takedown does not make a new arm."""


class Arms:
    """As for a VersionWatcher, one thread polls, and what others read is replaced and never changed."""

    def __init__(self, main: VersionWatcher) -> None:
        self.main, self._fault = main, ""
        self._tried: tuple[Trial, VersionWatcher] | None = None
        self._follow_trial()

    @property
    def candidate(self) -> VersionWatcher | None:
        return tried[1] if (tried := self._tried) else None

    def of(self, user: str) -> Arm:
        servable, tried = self.main.current, self._tried
        if tried is None or (tried[0].promoted and servable.version >= tried[0].promoted):
            return Arm(servable, servable.version)
        trial, candidate = tried
        return Arm(candidate.current, trial.candidate) if trial.has(user) else Arm(servable, trial.control)

    def poll(self) -> None:
        self.main.poll()
        self._follow_trial()

    def _follow_trial(self) -> None:
        if not self.main.base_path:
            return
        serving, flavour = os.path.split(self.main.base_path)
        if self._tried:
            with contextlib.suppress(InputError):
                self._tried[1].poll()
        try:
            trial = Trial.of(serving)
            if not trial or not trial.needs_candidate:
                self._tried = None
            elif self._tried and self._tried[0].candidate == trial.candidate:
                self._tried = trial, self._tried[1]
            else:
                self._tried = trial, VersionWatcher(f"{serving}/{FOLDER}/{flavour}", is_candidate=True)
            self._fault = ""
        except (InputError, StorageError) as error:
            if self._fault != str(error):
                logger.warning("The trial cannot be followed. %s", error)
            self._fault = str(error)
