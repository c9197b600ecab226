"""The `topk` command."""

import atexit
import gc
import sys

import typer

from ...common.errors import InputError, StorageError, TrainingDivergedError, exit_status
from ..display import printable
from .commands import (
    benchmark,
    block,
    compare,
    demo,
    evaluate,
    histories,
    init,
    inspect,
    kubeflow,
    mirror,
    recommend,
    rollback,
    run,
    serve,
    similar,
    simulate,
    status,
    trial,
)
from .terminal import UnexpectedError

app = typer.Typer(
    help="Train, check and serve a top-K off-policy REINFORCE recommender. Start with: topk demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    demo.demo,
    init.init,
    inspect.inspect,
    run.run,
    status.status,
    recommend.recommend,
    similar.similar,
    similar.vectors,
    serve.serve,
    mirror.mirror,
    evaluate.evaluate,
    compare.compare,
    rollback.rollback,
    block.block,
    benchmark.benchmark,
    simulate.simulate,
):
    app.command()(command)
app.add_typer(trial.app, name="trial")
app.add_typer(histories.app, name="histories")
app.add_typer(kubeflow.app, name="kubeflow")


def main() -> None:
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # Python's last collections would take seconds, only to free what the system is about to.
    atexit.register(gc.freeze)
    try:
        app(prog_name="topk")
    except (InputError, StorageError, TrainingDivergedError, UnexpectedError) as error:
        print(f"Error: {printable(str(error))}", file=sys.stderr)
        sys.exit(exit_status(error))
