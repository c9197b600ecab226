"""The record of what was served, to whom, and with what probability."""

import json
import logging
from collections.abc import Mapping, Sequence
from datetime import datetime, timezone
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...common.spreadsheets import as_text
from . import metrics
from .log_files import TIME, LogFiles
from .slate_format import FORMAT_VERSION, SLATE_HEADER

logger = logging.getLogger(__name__)


class Asked(NamedTuple):
    """What a request said of its occasion and of its user."""

    context: Mapping[str, str]
    attributes: Sequence[str]


def slate_id(request_id: str, row: int) -> str:
    return f"{request_id}#{row}" if row else request_id


class SlateLog:
    def __init__(self, folder: Path) -> None:
        self._files, self._is_failing = LogFiles(folder, "slates", SLATE_HEADER), False

    def record(
        self,
        request_id: str,
        version: int | Sequence[int],
        outputs: Mapping[str, np.ndarray],
        users: Sequence[str] | None = None,
        now: datetime | None = None,
        asked: Sequence[Asked] = (),
    ) -> None:
        """Logs all of a request's slates or none of them. Trouble with the disk does not fail the request.

        `users` and `asked` have one entry for each slate, as `version` may. A time with no zone is in UTC.
        """
        now = now or datetime.now(timezone.utc)
        now = now.astimezone(timezone.utc) if now.tzinfo else now
        rows, timestamp = [], now.strftime(TIME)
        versions = np.broadcast_to(version, len(outputs["items"]))
        for row, slate in enumerate(zip(outputs["items"], outputs["propensities"], strict=True)):
            name, user = map(as_text, [slate_id(request_id, row), users[row] if users else ""])
            context, attributes = (
                as_text(json.dumps(x, separators=(",", ":"))) if x else ""
                for x in (asked[row] if asked else ("", ""))
            )
            for rank, (item, chance) in enumerate(zip(*slate, strict=True), 1):
                if item:
                    served = name, timestamp, versions[row], rank, as_text(item.decode()), str(chance), user
                    rows.append((*served, context, attributes * (rank == 1), FORMAT_VERSION))
        if not rows:
            return
        try:
            self._files.append(rows, now)
        except OSError as error:
            metrics.LOST_ROWS.inc(len(rows))
            if not self._is_failing:
                logger.warning("Slates are being served but not logged: %s.", error.strerror)
            self._is_failing = True
        else:
            if self._is_failing:
                logger.info("Slates are being logged again.")
            self._is_failing = False
