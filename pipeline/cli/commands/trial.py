"""`topk trial`"""

import enum
import shlex
from typing import Annotated

import typer

from ..terminal import quietly
from .rollback import pushed_workdir

Folder = Annotated[str, typer.Argument(help="The workdir that is being served.", show_default=False)]

app = typer.Typer(help="Try a second model on a share of the users.", no_args_is_help=True)


class Kept(str, enum.Enum):
    CONTROL = "control"
    CANDIDATE = "candidate"


@app.command()
def start(
    workdir: Folder,
    model: Annotated[
        str | None,
        typer.Argument(
            help="A version, or another workdir. [default: what the gate last refused]", show_default=False
        ),
    ] = None,
    share: Annotated[float, typer.Option(help="Of the users.")] = 0.1,
    delay: Annotated[
        float, typer.Option(min=0, max=86_400, help="Seconds for every replica to load it.")
    ] = 60,
) -> None:
    """Serve MODEL to some users, by a hash of their id. Runs push nothing until it ends."""
    from ....steps.trials import start_trial

    state = pushed_workdir(workdir)
    with quietly():
        trial = start_trial(state, model, share, delay)
        state.runs.write_page()
    print(f"{trial.describe()} It starts in {delay:g} s.")
    print("Read it with:", shlex.join(["topk", "compare", "LOGS", "--workdir", workdir]))


@app.command()
def end(
    workdir: Folder, keep: Annotated[Kept, typer.Option(help="Which arm everyone gets.", show_default=False)]
) -> None:
    """Give all the users one arm."""
    from ....steps.trials import end_trial

    state = pushed_workdir(workdir)
    with quietly():
        trial = end_trial(state, keep == Kept.CANDIDATE)
        state.runs.write_page()
    print(
        f"The candidate is in service, as version {trial.promoted}."
        if trial.promoted
        else f"Version {trial.control} stays in service."
    )
