"""`topk rollback`"""

import os
from typing import TYPE_CHECKING, Annotated

import typer

from ....common import storage
from ....common.errors import InputError
from ..terminal import quietly

if TYPE_CHECKING:
    from ....steps.workdir import Workdir


def rollback(
    workdir: Annotated[str, typer.Argument(help="The workdir of the runs.", show_default=False)],
    to: Annotated[
        int | None, typer.Option(help="The version to serve.  [default: the one before]", show_default=False)
    ] = None,
) -> None:
    """Put an earlier version back in service. Later runs start from it."""
    from ....serving.releases.blocking import roll_back

    state = pushed_workdir(workdir)
    # A run may be under way. Its Pusher refuses a model that grew from a withdrawn one.
    with quietly():
        version, later, edition = roll_back(state.registry, to)
        state.runs.write_page()
    withdrawn = ", ".join(map(str, later))
    print(f"Version {version} is in service. Moved {withdrawn} to {state.registry.withdrawn.folder}")
    if edition:
        print(f"The takedowns still hold, so servers know it as version {edition}.")


def pushed_workdir(path: str) -> "Workdir":
    from ....steps.workdir import Workdir

    state = Workdir(os.path.expanduser(path).rstrip("/"))
    if not storage.exists(state.registry.folder):
        raise InputError(f"{path} has no serving folder. Name the --workdir of a `topk run`.")
    return state
