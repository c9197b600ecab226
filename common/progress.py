"""Progress, sent as log records, so that it reaches a terminal locally and a log on a cluster."""

import logging

logger = logging.getLogger("topk_reinforce.progress")


def report_step(step: str) -> None:
    logger.info(step, extra={"step": step})


def report_progress(note: str, done: float, step: str | None = None) -> None:
    """`done` is the share that is finished. With a `step`, it is shown only while that is the current one."""
    logger.info(note, extra={"done": done, "within": step})
