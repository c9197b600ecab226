"""`topk rollback`"""

import contextlib
import os
from typing import Annotated

import typer

from ....common.errors import InputError
from ..terminal import quietly


def rollback(
    workdir: Annotated[str, typer.Argument(help="The workdir of the runs.", show_default=False)],
    to: Annotated[
        int | None, typer.Option(help="The version to serve.  [default: the one before]", show_default=False)
    ] = None,
) -> None:
    """Put an earlier version back in service. Later runs start from it."""
    from ...workdir.local import LocalWorkdir

    # A bucket has no lock. There the Pusher refuses a model that grew from a withdrawn one.
    lock: contextlib.AbstractContextManager[None] = contextlib.nullcontext()
    if "://" not in workdir:
        workdir = os.path.expanduser(workdir)
        if not os.path.isdir(os.path.join(workdir, "serving")):
            raise InputError(f"{workdir} has no serving folder. Name the --workdir of a `topk run`.")
        lock = LocalWorkdir.open(workdir).locked()
    with lock, quietly():
        from ....steps.workdir import Workdir

        state = Workdir(workdir.rstrip("/"))
        registry = state.registry
        registry.repair()
        version = registry.earlier_version(to)
        withdrawn = ", ".join(map(str, registry.roll_back(version)))
        state.runs.write_page()
    print(f"Version {version} is in service. Moved {withdrawn} to {registry.withdrawn.folder}")
