"""Shows the package's progress and warnings to a person."""

import contextlib
import logging
from collections.abc import Iterator
from typing import IO

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

STEP_NAMES = {
    "start": "Loading TensorFlow",
    "wait": "Awaiting the chief",
    "simulate": "Simulating",
    "ingest": "Reading logs",
    "validate": "Checking data",
    "train": "Training",
    "index": "Indexing",
    "evaluate": "Evaluating",
    "push": "Pushing",
    "benchmark": "Benchmarking",
    "recommend": "Recommending",
}


def printable(text: str) -> str:
    """Ids come from logs, and must not steer the terminal."""
    return "".join(
        letter if letter.isprintable() or letter == "\n" else repr(letter)[1:-1] for letter in text
    )


def plain_console(file: IO[str]) -> Console:
    """Prints text as it is given: no markup, and no line breaks inside a path or a command."""
    return Console(file=file, markup=False, highlight=False, emoji=False, soft_wrap=True, force_jupyter=False)


class ProgressDisplay(logging.Handler):
    """A bar for each step on a terminal, and a line for each elsewhere."""

    def __init__(self, console: Console) -> None:
        super().__init__()
        self._console, self._step = console, ""
        self._said: set[str] = set()
        self.bars = Progress(
            SpinnerColumn(finished_text="✓" if console.encoding.startswith("utf") else "+"),
            TextColumn("{task.description:<18}"),
            BarColumn(bar_width=24),
            TimeElapsedColumn(),
            TextColumn("{task.fields[note]}", markup=False, style="dim"),
            console=console,
            disable=not console.is_terminal,
            redirect_stdout=False,
            redirect_stderr=False,
        )

    def emit(self, record: logging.LogRecord) -> None:
        message = printable(record.getMessage())
        if record.levelno >= logging.WARNING:
            self._say_once(f"Warning: {message}", "yellow")
        elif hasattr(record, "step") and record.step != self._step:
            self.finish_step()
            self._step = str(record.step)
            self.bars.add_task(STEP_NAMES[self._step], total=None, note="")
            if self.bars.disable:
                self._console.print(STEP_NAMES[self._step])
        elif hasattr(record, "done") and self._step and vars(record)["within"] in (None, self._step):
            task = self.bars.task_ids[-1]
            self.bars.update(task, total=1.001, completed=record.done, note=message)
            if self.bars.disable and self._step in ("train", "simulate", "benchmark"):
                self._say_once(f"  {message}", "")

    def finish_step(self) -> None:
        if self._step:
            self.bars.update(self.bars.task_ids[-1], total=1, completed=1, note="")

    def _say_once(self, message: str, style: str) -> None:
        if message not in self._said:
            self._said.add(message)
            self._console.print(message, style=style)


@contextlib.contextmanager
def showing_progress(console: Console) -> Iterator[logging.Handler]:
    display, logger = ProgressDisplay(console), logging.getLogger("topk_reinforce")
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(display)
    if not display.bars.disable:
        display.bars.start()
    try:
        yield display
        display.finish_step()
    finally:
        logger.removeHandler(display)
        logger.setLevel(level)
        if not display.bars.disable:
            display.bars.stop()
