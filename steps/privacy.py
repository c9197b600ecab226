"""Closes all of a workdir but serving/ to the machine's other accounts, since it holds users' ids."""

from ..common import storage

# The workdir itself stays open, as the way to serving/. What else it holds is the user's own.
FOLDERS = ("run-logs", "runs", "cache", "training", "artifacts")
FILES = ("status.html", "metadata.sqlite", "last-run.json")


def keep_workdir_private(workdir: str) -> None:
    """The files in the folders keep their modes, so that their hard links in serving/ can be read."""
    storage.make_folder(workdir)
    for name in FOLDERS:
        storage.make_private_folder(f"{workdir}/{name}")
    for name in FILES:
        storage.keep_private(f"{workdir}/{name}")
