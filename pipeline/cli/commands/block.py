"""`topk block`"""

from typing import TYPE_CHECKING, Annotated

import typer

from ....common import storage
from ....common.errors import InputError
from ...display import printable
from ..terminal import quietly
from .rollback import pushed_workdir

if TYPE_CHECKING:
    from ....steps.workdir import Workdir


def block(
    workdir: Annotated[str, typer.Argument(help="The workdir of the runs.", show_default=False)],
    items: Annotated[
        list[str] | None,
        typer.Argument(help="Their ids. With none, list what is blocked.", show_default=False),
    ] = None,
    file: Annotated[str | None, typer.Option(metavar="PATH", help="More ids, one on each line.")] = None,
    undo: Annotated[bool, typer.Option("--undo", help="Put the items back in service.")] = False,
    listing: Annotated[bool, typer.Option("--list", help="List what is blocked, and since when.")] = False,
) -> None:
    """Take items out of service now, with no training. Later runs and rollbacks keep them out."""
    from ....serving.releases import blocking
    from ....serving.releases.takedowns import Takedowns, read_blocklist

    state = pushed_workdir(workdir)
    registry = state.registry
    chosen = list(dict.fromkeys([*(items or ()), *sorted(read_blocklist(file, "--file"))]))
    if listing and (chosen or undo):
        raise InputError("--list changes nothing, so give it no items and no --undo.")
    if not chosen and (undo or file):
        raise InputError(f"Name at least one item{f': {file} has none' if file else ' to put back'}.")
    if not chosen:
        # Only then, so that a list needs no lock and no right to write.
        if not blocking.read_takedowns(registry).in_force:
            _change(state, [], undo=False)
        blocked = Takedowns.of(registry.folder).blocked
        for item, when in sorted(blocked.items(), key=lambda pair: pair[::-1]):
            print(f"{when:%Y-%m-%dT%H:%M:%SZ}  {printable(item)}")
        typer.echo(f"{_count(len(blocked))} blocked.", err=True)
        return
    edition, version = _change(state, chosen, undo), registry.in_service
    served = set(blocking.served_items(registry, version) if version else ())
    change = f"Servers switch to version {edition}." if edition else "The version in service stays as it is."
    print(f"{_count(len(chosen))} {'no longer ' * undo}blocked. {change}")
    if strangers := [item for item in chosen if item not in served and not undo]:
        warning = f"{_count(len(strangers))} not among those being served, such as {strangers[0]!r}"
        typer.echo(printable(f"Warning: {warning}. Check the spelling; later models heed it too."), err=True)


def _change(state: "Workdir", items: list[str], undo: bool) -> int | None:
    from ....serving.releases import blocking

    with quietly():
        try:
            edition = blocking.block(state.registry, items, undo)
        except OSError as error:
            raise InputError(
                f"The change is not in force: cannot write to {state.registry.folder} "
                f"({error.strerror or error}). Mend that, and give the command again."
            ) from error
        if storage.exists(state.runs.page):
            state.runs.write_page()
    return edition


def _count(items: int) -> str:
    return "1 item is" if items == 1 else f"{items:,} items are"
