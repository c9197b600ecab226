"""`topk histories`"""

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ....common.errors import InputError, StorageError
from ..options import Config, ExpireDays, Overrides, StoreUrl
from ..terminal import quietly

if TYPE_CHECKING:
    from ....serving.arguments import Event
    from ....serving.histories.profile import Page, Profile

USERS_AT_ONCE = 200
Folder = Annotated[Path, typer.Option("--events", metavar="FOLDER", help="As for `topk serve`.")]

app = typer.Typer(
    help="Fill the store of `topk serve --events`, or erase users from it.", no_args_is_help=True
)


@app.command()
def fill(
    events: Folder,
    logs: Annotated[list[str] | None, typer.Argument(help="As for `topk run`.", show_default=False)] = None,
    store: StoreUrl = None,
    expire_days: ExpireDays = 90.0,
    config: Config = None,
    overrides: Overrides = None,
) -> None:
    """Add the histories in some logs, and the attributes in users.path. Servers may be running."""
    from ....serving.histories.memory import Memory
    from ...config import load_settings

    settings, count = load_settings(config, overrides or ()), 0
    if not logs and not settings.users.path:
        raise InputError("Name some logs, or a table of users with --set users.path=FILE.")
    memory = Memory(events, store, expire_days)
    with quietly():
        from ...library.slates import read_users_of

        def change(profile: "Profile", user: str) -> None:
            history, attributes = known[user]
            profile.update_attributes(attributes)
            profile.add_past(_pages(history))

        for users in read_users_of(logs or [], settings, settings.columns.context):
            names, count = users.ids, count + len(users.ids)
            known = dict(zip(names, zip(users.histories(), users.attributes, strict=True), strict=True))
            for start in range(0, len(names), USERS_AT_ONCE):
                try:
                    memory.update(names[start : start + USERS_AT_ONCE], change)
                except OSError as error:
                    raise StorageError(f"{error} Mend that, and give the command again.") from None
    print(f"The store has the histories and attributes of these {count:,} users.")


@app.command()
def erase(
    events: Folder,
    users: Annotated[list[str], typer.Argument(help="Their ids.", show_default=False)],
    store: StoreUrl = None,
) -> None:
    """Remove users from the store and from the folder's logs. Servers may be running."""
    from ....serving.histories.memory import Memory, checked_id
    from ....serving.histories.stores import DATABASE

    if not events.is_dir():
        raise InputError(f"{events} is not a folder. Name the --events of `topk serve`.")
    if not store and not (events / DATABASE).exists():
        raise InputError(f"{events} has no store of its own. Name the server's with --store.")
    if not all(names := [checked_id(user, "A user's id") for user in users]):
        raise InputError("A user's id cannot be empty.")
    try:
        rows = Memory(events, store).erase(names)
    except OSError as error:
        raise StorageError(f"The erasure is not complete. {error} Give the command again.") from None
    print(f"Erased from the store, and {rows:,} rows from {events}. Remove them from your own files too.")


def _pages(history: list["Event"]) -> list["Page"]:
    from ....serving.histories.profile import Page, event_key

    return [
        Page(
            time,
            "",
            context or {},
            {x.item: {event_key("", x.reward): x.reward} if x.reward else {} for x in shown},
        )
        for (time, context), shown in itertools.groupby(history, lambda event: event[1:3])
    ]
