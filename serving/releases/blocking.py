"""Keeps a workdir's withdrawn items out of every version that can be served, mostly without TensorFlow.

Whoever loads a version reads its mask, so each mask is amended where it lies. A running TF Serving notices
only a new number, so a sound model is also published again, as an edition. Every step can be cut off and
repeated.
"""

import contextlib
import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timezone
from typing import TYPE_CHECKING

from ...common import storage
from ...common.errors import InputError
from .manifest import BLOCKED, CHECKPOINT, FLAVOURS, MANIFEST, Flavour, Manifest, flavours_in
from .registry import Registry
from .takedowns import (
    Takedowns,
    amend_mask,
    has_mask,
    indexed_items,
    is_amended,
    mask_for,
    read_blocklist,
    read_mask,
)
from .trials import check_no_trial

if TYPE_CHECKING:
    from .loading import ServedModel

MAX_BLOCKED = 1_000_000
MAX_ID_CHARACTERS = 1000

logger = logging.getLogger(__name__)


class NoSoundVersionError(InputError):
    """Whoever loads a version gets the takedowns, but there is none to offer a server that is running."""


def block(registry: Registry, items: Sequence[str], undo: bool = False) -> int | None:
    """As `enforce`."""
    with locked_takedowns(registry) as takedowns:
        if undo:
            strangers = [item for item in items if item not in takedowns.blocked]
            if strangers and takedowns.in_force:  # Otherwise this may repeat one that was cut short.
                raise InputError(f"{strangers[0]!r} is not blocked. `topk block WORKDIR` lists what is.")
            undone = set(items)
            blocked = {item: when for item, when in takedowns.blocked.items() if item not in undone}
        else:
            _check(items, takedowns)
            now = datetime.now(timezone.utc).replace(microsecond=0)
            blocked = dict.fromkeys(items, now) | takedowns.blocked
        return enforce(registry, takedowns.updated(blocked=blocked))


@contextlib.contextmanager
def locked_takedowns(registry: Registry) -> Iterator[Takedowns]:
    """Holds the registry's lock, for a change that starts from them."""
    with registry.locked():
        registry.repair()
        yield read_takedowns(registry)


def read_takedowns(registry: Registry) -> Takedowns:
    """Earlier releases kept what a run had withdrawn only as gaps in its model's index."""
    takedowns = Takedowns.of(registry.folder)
    if takedowns.left_out is not None:
        return takedowns
    version, left_out = registry.in_service, set[str]()
    manifest = registry.manifest(version) if version else None
    if version and manifest and (manifest.serving.blocklist or manifest.has_catalogue):
        with contextlib.suppress(InputError):
            left_out = left_out_by(registry, registry.path(registry.latest_edition(version)))
    return takedowns.updated(left_out=sorted(left_out), in_force=takedowns.in_force and not left_out)


def enforce(registry: Registry, takedowns: Takedowns, restored: Collection[str] = ()) -> int | None:
    """Returns once they are in force, with the edition that this took, if any. Hold the lock.

    `restored` are items that the model in service knows, and is to take back into its index.
    """
    items, edition = takedowns.items, None
    is_settled = _record_and_amend(registry, takedowns)
    if is_settled and not restored:
        return None
    if models := registry.versions[::-1]:
        damage = []
        for version in models:
            try:
                edition = _offer(registry, version, items, restored)
                break
            except _DamagedError as error:
                damage.append(str(error))
        else:
            raise NoSoundVersionError(
                "The takedowns are not in force: every version is damaged, and a running server may hold one "
                f"in memory. {damage[0]}"
            )
        if passed_over := registry.roll_back(version):
            logger.warning("Version %d is damaged, so version %d takes its place.", passed_over[-1], version)
    _finish(registry, takedowns)
    return edition


def push(registry: Registry, exports: str, takedowns: Takedowns) -> int:
    """Puts a new model in service, and the takedowns in force. Hold the lock."""
    check_no_trial(registry.folder)
    return promote(registry, flavours_in(exports), takedowns)


def promote(registry: Registry, sources: Mapping[Flavour, str], takedowns: Takedowns) -> int:
    """As `push`, but a trial does not stop it."""
    _record_and_amend(registry, takedowns)
    version = registry.push(sources, after=max(registry.trial.numbers, default=0))
    _finish(registry, takedowns)
    return version


def push_candidate(registry: Registry, sources: Mapping[Flavour, str], takedowns: Takedowns) -> int:
    """Puts a model beside the one in service, under a number that no version of the workdir has had."""
    if not has_mask(sources["scann"]):
        raise InputError("An early release pushed that model, so it cannot follow takedowns. Train it again.")
    with registry.trial.locked():
        takedowns.updated(in_force=False).save(registry.trial.folder)
        return registry.trial.push(sources, after=max({*registry.numbers, *registry.withdrawn.numbers}))


def push_saved(registry: Registry, exports: str, model: "ServedModel") -> int:
    """As `push`, for the exports of a model that no run of this workdir is pushing. It brings its own."""
    with locked_takedowns(registry) as takedowns:
        if model.serving_folder != registry.folder:
            left_out = left_out_by(registry, f"{exports}/scann") | model.blocked_items()
            takedowns = takedowns.updated(left_out=sorted(left_out))
        return push(registry, exports, takedowns)


def roll_back(registry: Registry, to: int | None) -> tuple[int, list[int], int | None]:
    """The model that is now in service, those that were withdrawn, and any edition made for the takedowns."""
    with locked_takedowns(registry) as takedowns:
        check_no_trial(registry.folder)
        version = registry.earlier_version(to)
        _record_and_amend(registry, takedowns)
        try:
            # First, so that no server stays on the model as it once loaded it.
            edition = _offer(registry, version, takedowns.items)
        except _DamagedError as error:
            raise InputError(f"Cannot go back to version {version}; --to names another. {error}") from error
        later = registry.roll_back(version)
        _finish(registry, takedowns)
        return version, later, edition


def served_items(registry: Registry, version: int) -> list[str]:
    """Those in the index of the model's latest edition, withdrawn or not."""
    return indexed_items(registry.path(registry.latest_edition(version)))


def kept_items(registry: Registry) -> set[str]:
    """Those in the index of any model that can be served or restored."""
    items = set[str]()
    for folder in (each.path(number) for each in (registry, registry.trial) for number in each.numbers):
        with contextlib.suppress(InputError):  # It will leave the base paths.
            items.update(indexed_items(folder))
    return items


def known_items(scann_export: str) -> set[str]:
    """Those in its vocabulary, indexed or not."""
    from ...models.data.vocabulary import Vocabulary
    from .loading import blaming_damage

    with blaming_damage(scann_export):
        return set(Vocabulary.load(f"{scann_export}/{CHECKPOINT}/vocabulary").item_ids)


def left_out_by(registry: Registry, scann_export: str) -> set[str]:
    """What the blocklist and the catalogue that an export was made with withhold, as far as it shows."""
    manifest, items = Manifest.read(f"{scann_export}/{MANIFEST}"), known_items(scann_export)
    if manifest.has_catalogue:
        items |= kept_items(registry)
    with contextlib.suppress(InputError):  # The file may be long gone.
        items |= read_blocklist(manifest.serving.blocklist)
    return items.difference(indexed_items(scann_export))


class _DamagedError(Exception):
    pass


def _record_and_amend(registry: Registry, takedowns: Takedowns) -> bool:
    """Whether they were in force already."""
    masks = _masks(registry, takedowns.items)
    stale = {folder: mask for folder, mask in masks.items() if mask != read_mask(folder)}
    stored, newest = Takedowns.of(registry.folder), registry.newest
    is_settled = stored.in_force and stored.items == takedowns.items and not stale
    is_settled &= not (newest and is_amended(registry.path(newest)))
    # Saved first, so that whatever happens next, no later command can miss them.
    if (recorded := takedowns.updated(in_force=is_settled)) != stored:
        recorded.save(registry.folder)
    for folder, mask in stale.items():
        if mask and has_mask(folder):
            amend_mask(folder, mask)
    return is_settled


def _finish(registry: Registry, takedowns: Takedowns) -> None:
    """A version that cannot be masked leaves the base paths, now that a higher number stands in for it."""
    masks = _masks(registry, takedowns.items)
    for number in registry.numbers:
        if any(masks[folder] != read_mask(folder) for folder in registry.on_offer(number)):
            registry.shelve(number)
    if registry.trial.numbers:
        with registry.trial.locked(), contextlib.suppress(NoSoundVersionError):  # Its masks are amended.
            registry.trial.repair()
            enforce(registry.trial, takedowns)
    takedowns.updated(in_force=True).save(registry.folder)


def _masks(registry: Registry, items: Collection[str]) -> dict[str, bytes | None]:
    """What each folder in the base paths should have, newest first. None where its index is unreadable."""
    masks: dict[str, bytes | None] = {}
    for number in sorted(registry.numbers, reverse=True):
        try:
            mask = mask_for(registry.path(number), items)
        except InputError:
            mask = None
        masks |= dict.fromkeys(registry.on_offer(number), mask)
    return masks


def _offer(
    registry: Registry, version: int, items: Collection[str], restored: Collection[str] = ()
) -> int | None:
    """Publishes an edition of the model, unless its latest number was published as it should be now."""
    latest, damage = registry.latest_edition(version), ""
    for number in sorted(registry.editions_of(version), reverse=True):
        folder, folders = registry.path(number), registry.on_offer(number)
        with storage.scratch_folder() as exports:
            try:
                registry.verify(number)
                mask = mask_for(folder, items)
                is_current = all(read_mask(each) == mask and not is_amended(each) for each in folders)
                if is_current and number == latest and len(folders) == len(FLAVOURS) and not restored:
                    return None
                sources = {flavour: registry.path(number, flavour) for flavour in FLAVOURS}
                if restored or not has_mask(folder):
                    _export_again(folder, restored, exports)
                    sources = {flavour: f"{exports}/{flavour}" for flavour in FLAVOURS}
                    mask = mask_for(sources["scann"], items)
            except InputError as error:
                damage = str(error)
                continue
            return registry.publish_edition(version, {BLOCKED: mask}, sources)
    raise _DamagedError(damage)


def _export_again(folder: str, restored: Collection[str], exports: str) -> None:
    """For a graph that has no mask, or for an index that must grow."""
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
