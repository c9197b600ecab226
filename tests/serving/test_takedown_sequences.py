"""Whatever is done to a workdir, and wherever that is cut off, no server can get an item that is withdrawn.

The models are stand-ins with only the files that takedowns read. All else is what the commands call.
"""

import contextlib
import errno
import json
import os
import random
from unittest import mock

import pytest

from topk_reinforce.common import storage
from topk_reinforce.common.errors import InputError
from topk_reinforce.serving.releases import blocking
from topk_reinforce.serving.releases.manifest import BLOCKED, FLAVOURS, INDEXED_ITEMS
from topk_reinforce.serving.releases.mirror import Mirror
from topk_reinforce.serving.releases.registry import Registry
from topk_reinforce.serving.releases.takedowns import Takedowns, mask_of
from topk_reinforce.steps.settings import Settings
from topk_reinforce.steps.takedowns import Lists, withdraw_first

ITEMS = "abcdefgh"
DAMAGE = ("weights", BLOCKED, INDEXED_ITEMS, "assets.extra/checksums.json")


class Killed(BaseException):
    pass


@contextlib.contextmanager
def cut_off(after, fault):
    """From that many changes to the store on, every change fails."""
    left = [after]

    def failing(change):
        def attempt(path, *arguments, **options):
            left[0] -= "/serving/" in str(path)
            if left[0] < 0 and "/serving/" in str(path):
                raise fault
            return change(path, *arguments, **options)

        return attempt

    names = ("write_bytes", "remove", "copy_file", "copy_folder")
    with (
        mock.patch.multiple(storage, **{name: failing(getattr(storage, name)) for name in names}),
        mock.patch("os.rename", failing(os.rename)),
    ):
        yield


def served_from(folder):
    """None if it does not load."""
    with contextlib.suppress(OSError, ValueError):
        if (folder / "weights").read_text() == "sound":
            masked = set(map(int, (folder / BLOCKED).read_text().split()))
            index = (folder / "saved_model.pb").read_text()
            return {item for place, item in enumerate(index) if place not in masked}
    return None


def numbered(base_path):
    return sorted(base_path.glob("[0-9]*"), key=lambda folder: int(folder.name))


class Site:
    def __init__(self, folder, scheme, seed):
        self.folder, self.random = folder, random.Random(seed)
        self.registry = Registry(f"{scheme}{folder}/serving")
        self.mirror = Mirror(f"{scheme}{folder}", f"{folder}/mirror")
        self.reported = {"blocked": set(), "listed": set()}
        self.in_memory = {}
        self.change_lists()

    def some(self, most, among=ITEMS):
        return set(self.random.sample(sorted(among), min(self.random.randint(0, most), len(among))))

    def change_lists(self):
        """Item `a` is always in the catalogue, so that it is never taken for one of other ids."""
        blocklist, unavailable, cut = (self.some(2, ITEMS[1:]) for _ in range(3))
        rows = [f"{item},{item not in unavailable}\n" for item in ITEMS if item not in cut]
        (self.folder / "items.csv").write_text("".join(["item_id,available\n", *rows]))
        (self.folder / "blocklist").write_text("\n".join(blocklist))
        self.listed = blocklist | unavailable | cut

    def run(self, is_blessed=True):
        settings = Settings(
            catalogue={"path": f"{self.folder}/items.csv"}, serving={"blocklist": f"{self.folder}/blocklist"}
        )
        self.reported["listed"] &= self.listed
        withdraw_first(self.registry, settings)
        if Takedowns.of(self.registry.folder).in_force:
            self.reported["listed"] = self.listed
        if is_blessed:
            Lists.read(settings).push(self.registry, self.export())
            self.reported["listed"] = self.listed
            self.registry.prune(3)

    def export(self):
        index = sorted(set(ITEMS) - self.listed - self.some(1, ITEMS[1:]))
        self.random.shuffle(index)
        files = {"saved_model.pb": "".join(index).encode(), "weights": b"sound", BLOCKED: mask_of([])}
        for flavour in FLAVOURS:
            for name, content in {**files, INDEXED_ITEMS: json.dumps(index).encode()}.items():
                storage.write_bytes(f"{self.folder}/exports/{flavour}/{name}", content)
        return f"{self.folder}/exports"

    def refuse(self):
        self.run(is_blessed=False)

    def block(self):
        items = self.some(2)
        blocking.block(self.registry, sorted(items))
        self.reported["blocked"] |= items

    def undo(self):
        items = self.some(2, self.reported["blocked"])
        self.reported["blocked"] -= items
        blocking.block(self.registry, sorted(items), undo=True)

    def roll_back(self):
        blocking.roll_back(self.registry, self.random.choice([None, *self.registry.versions[:-1]]))

    def damage(self):
        folders = numbered(self.folder / "serving" / self.random.choice(FLAVOURS))[-2:]
        path = self.random.choice(folders) / self.random.choice(DAMAGE)
        storage.write_bytes(str(path), b"damaged")

    def check(self):
        with contextlib.suppress(InputError):
            self.mirror.update()
        withdrawn = self.reported["blocked"] | self.reported["listed"]
        for name in ("serving/portable", "serving/scann", "mirror"):
            loaded = {folder: served_from(folder) for folder in numbered(self.folder / name)}
            assert not [folder for folder, items in loaded.items() if items and items & withdrawn]
            # TF Serving loads the highest number once, and keeps what it has if that fails.
            for newest in list(loaded)[-1:]:
                if loaded[newest] is not None and self.in_memory.get(name, (None,))[0] != newest:
                    self.in_memory[name] = newest, loaded[newest]
        assert not [(name, each) for name, each in self.in_memory.items() if each[1] & withdrawn]


def play(folder, scheme, seed, steps):
    folder.mkdir()
    site = Site(folder, scheme, seed)
    commands = [site.run, site.run, site.refuse, site.block, site.block, site.undo, site.roll_back]
    site.run()
    for _ in range(steps):
        action = site.random.choice([*commands, site.change_lists, site.change_lists, site.damage])
        fault = site.random.choice([Killed(), OSError(errno.ENOSPC, "No space left on device")])
        after = site.random.randint(0, 25) if action in commands and site.random.random() < 0.4 else 10**6
        with contextlib.suppress(Killed, OSError, InputError), cut_off(after, fault):
            action()
        site.check()
    # And whatever came before, the next run leaves in service all that is not withdrawn.
    site.run()
    site.check()
    index = set((folder / "exports/scann/saved_model.pb").read_text())
    expected = index - set(Takedowns.of(site.registry.folder).blocked)
    assert [items for _, items in site.in_memory.values()] == [expected] * 3


@pytest.mark.parametrize(("scheme", "seeds"), [("", 8), ("file://", 1)], ids=["disk", "bucket"])
def test_no_server_can_get_a_withdrawn_item(tmp_path, scheme, seeds):
    for seed in range(seeds):
        play(tmp_path / str(seed), scheme, seed, steps=30)
