"""Keeps users' ids from the machine's other accounts. The owner and the group keep what the umask gives."""

import logging
import os
import stat

from .entry import is_remote

logger = logging.getLogger(__name__)


def private_opener(path: str, flags: int) -> int:
    """For `open`, so that a new file is never open to others."""
    return os.open(path, flags, 0o660)


def make_private_folder(folder: str) -> None:
    """What any library writes in it is then private, except by a hard link from elsewhere."""
    if not is_remote(folder):
        os.makedirs(folder, 0o770, exist_ok=True)
        keep_private(folder)


def keep_private(path: str) -> None:
    """For a file or a folder that an earlier release may have left. A bucket has its own rules."""
    try:
        if not is_remote(path) and (mode := os.stat(path).st_mode) & stat.S_IRWXO:
            os.chmod(path, stat.S_IMODE(mode) & ~stat.S_IRWXO)
    except FileNotFoundError:
        pass
    except OSError as error:  # It is another member's of the group, or the disk has no modes.
        logger.warning("Others on this machine can read %s (%s). Run chmod o= on it.", path, error.strerror)
