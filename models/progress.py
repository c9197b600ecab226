"""Progress, sent as log records, so that it reaches a terminal locally and a log on a cluster."""

import logging

logger = logging.getLogger("topk_reinforce.progress")


def report_progress(note: str, done: float | None = None) -> None:
    """`done` is the share of the current step that is finished."""
    logger.info(note, extra={"done": done})


def report_step(step: str) -> None:
    logger.info(step, extra={"step": step})
