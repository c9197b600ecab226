"""Keeps the terminal for progress, warnings and errors, and sends the libraries' output to a log file."""

import contextlib
import logging
import os
import sys
import tempfile
import traceback
from collections.abc import Iterator
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from ...common.errors import InputError, TrainingDivergedError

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
# Python, TensorFlow and SQLite each have their own error for it.
FULL_DISK_SIGNS = ("No space left on device", "Disk quota exceeded", "database or disk is full")
FULL_DISK = "The disk is full. The model in service is whole. Free some space, and run the command again."


class UnexpectedError(Exception):
    """A fault that is not the user's. Its message says where the traceback is."""


def printable(text: str) -> str:
    """Ids come from logs, and must not steer the terminal."""
    return "".join(
        letter if letter.isprintable() or letter == "\n" else repr(letter)[1:-1] for letter in text
    )


def plain_console(file: object = None) -> Console:
    """Prints text as it is given: no markup, and no line breaks inside a path or a command."""
    return Console(file=file, markup=False, highlight=False, emoji=False, soft_wrap=True)  # type: ignore[arg-type]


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
def quietly(log_path: Path | None = None) -> Iterator[None]:
    """With no `log_path`, the log is kept only if something unexpected goes wrong."""
    is_scratch = log_path is None
    if log_path is None:
        descriptor, name = tempfile.mkstemp(prefix="topk-", suffix=".log")
        os.close(descriptor)
        log_path = Path(name)
    try:
        with _output_to(log_path) as console, _showing_progress(console):
            try:
                yield
            except (InputError, TrainingDivergedError):
                raise
            except Exception as error:
                with contextlib.suppress(OSError):
                    traceback.print_exc()
                if any(sign in str(error) for sign in FULL_DISK_SIGNS):
                    raise UnexpectedError(FULL_DISK) from error
                is_scratch = False
                cause = (str(error).strip().splitlines() or [""])[0][:300]
                raise UnexpectedError(
                    f"{type(error).__name__}: {cause}\nThe traceback is in {log_path}"
                ) from error
    finally:
        if is_scratch:
            log_path.unlink()


@contextlib.contextmanager
def _showing_progress(console: Console) -> Iterator[None]:
    display, logger = ProgressDisplay(console), logging.getLogger("topk_reinforce")
    logger.setLevel(logging.INFO)
    logger.addHandler(display)
    if not display.bars.disable:
        display.bars.start()
    try:
        yield
        display.finish_step()
    finally:
        logger.removeHandler(display)
        if not display.bars.disable:
            display.bars.stop()


@contextlib.contextmanager
def _output_to(log_path: Path) -> Iterator[Console]:
    """Moves the file descriptors, since TensorFlow and ScaNN write to them from C++."""
    _flush()
    saved = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
    with (
        log_path.open("a") as log,
        os.fdopen(os.dup(2), "w", encoding=sys.stderr.encoding, errors="backslashreplace") as terminal,
    ):
        for descriptor in saved:
            os.dup2(log.fileno(), descriptor)
        try:
            yield plain_console(terminal)
        finally:
            _flush()
            for descriptor, original in saved.items():
                os.dup2(original, descriptor)
                os.close(original)


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError):
            stream.flush()
