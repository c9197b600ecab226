"""Takes items out of service, and brings them back, without training. Most of it needs no TensorFlow."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import datetime, timezone

from ...common import storage
from ...common.errors import InputError
from .manifest import BLOCKED
from .registry import Registry
from .takedowns import Takedowns, blocked_lines, indexed_items

MAX_BLOCKED = 1_000_000
MAX_ID_CHARACTERS = 1000


def block(registry: Registry, items: Sequence[str], undo: bool = False) -> int | None:
    """Returns the edition that carries the change, if the model in service needed one."""
    with registry.locked():
        registry.repair()
        takedowns, now = Takedowns.of(registry.folder), datetime.now(timezone.utc).replace(microsecond=0)
        if undo:
            if strangers := [item for item in items if item not in takedowns.blocked]:
                raise InputError(f"{strangers[0]!r} is not blocked. `topk block WORKDIR` lists what is.")
            undone = set(items)
            takedowns.blocked = {item: when for item, when in takedowns.blocked.items() if item not in undone}
        else:
            _check(items, takedowns)
            takedowns.blocked = dict.fromkeys(items, now) | takedowns.blocked
        # Saved first, so that whatever happens next, no later push or rollback can miss it.
        takedowns.save(registry.folder)
        version = registry.in_service
        return None if version is None else enforce(registry, version)


def set_availability(
    registry: Registry, version: int, unavailable: Collection[str], restored: Collection[str]
) -> int | None:
    """As `block`. `restored` are items that the model knows and left out of its index."""
    with registry.locked():
        if registry.in_service != version:
            return None
        takedowns = Takedowns.of(registry.folder)
        if set(unavailable) != set(takedowns.unavailable):
            takedowns.unavailable = sorted(unavailable)
            takedowns.save(registry.folder)
        return enforce(registry, version, restored)


def roll_back(registry: Registry, to: int | None) -> tuple[int, list[int], int | None]:
    """The model that is now in service, those that were withdrawn, and any edition made for the blocks."""
    with registry.locked():
        registry.repair()
        version = registry.earlier_version(to)
        # First, so that no server sees the model without its blocks.
        edition = enforce(registry, version)
        return version, registry.roll_back(version), edition


def enforce(registry: Registry, version: int, restored: Collection[str] = ()) -> int | None:
    """Publishes an edition of the model, unless its latest has today's takedowns. Hold the lock."""
    takedowns, folder = Takedowns.of(registry.folder), registry.path(registry.latest_edition(version))
    wanted, can_block = takedowns.files_for(folder), storage.exists(f"{folder}/{BLOCKED}")
    present = storage.read_bytes(f"{folder}/{BLOCKED}") if can_block else blocked_lines([])
    if wanted[BLOCKED] == present and not restored:
        return None
    if can_block and not restored:
        return registry.publish_edition(version, wanted)
    with storage.scratch_folder() as exports:
        _export_again(folder, restored, exports)
        return registry.publish_edition(version, takedowns.files_for(f"{exports}/scann"), exports)


def served_items(registry: Registry, version: int) -> list[str]:
    """Those in the index of the model's latest edition, blocked or not."""
    return indexed_items(registry.path(registry.latest_edition(version)))


def _export_again(folder: str, restored: Collection[str], exports: str) -> None:
    """For a graph of an earlier release, which cannot block, or for an index that must grow."""
    from ..export.exporter import Exporter
    from .loading import ServedModel

    served = ServedModel.load(folder)
    with served.files() as files:
        exporter = Exporter.of(served, files)
        replace(exporter, blocked=set(exporter.blocked).difference(restored)).export(exports)


def _check(items: Sequence[str], takedowns: Takedowns) -> None:
    if len({*items, *takedowns.blocked}) > MAX_BLOCKED:
        raise InputError(f"At most {MAX_BLOCKED:,} items can be blocked. Mark more in the catalogue instead.")
    for item in items:
        if not 0 < len(item) <= MAX_ID_CHARACTERS or item.encode(errors="replace").decode() != item:
            raise InputError(f"{item[:50]!r} is no id: give 1 to {MAX_ID_CHARACTERS:,} characters of UTF-8.")
