"""`topk rollback`"""

import os
from typing import Annotated

import typer

from ....common import storage
from ....common.errors import InputError
from ..terminal import quietly


def rollback(
    workdir: Annotated[str, typer.Argument(help="The workdir of the runs.", show_default=False)],
    to: Annotated[
        int | None, typer.Option(help="The version to serve.  [default: the one before]", show_default=False)
    ] = None,
) -> None:
    """Put an earlier version back in service. Later runs start from it."""
    from ....steps.workdir import Workdir

    state = Workdir(os.path.expanduser(workdir).rstrip("/"))
    registry = state.registry
    if not storage.exists(registry.folder):
        raise InputError(f"{workdir} has no serving folder. Name the --workdir of a `topk run`.")
    # A run may be under way. Its Pusher refuses a model that grew from a withdrawn one.
    with quietly(), registry.locked():
        registry.repair()
        version = registry.earlier_version(to)
        withdrawn = ", ".join(map(str, registry.roll_back(version)))
        state.runs.write_page()
    print(f"Version {version} is in service. Moved {withdrawn} to {registry.withdrawn.folder}")
