"""The process that renews a lease while its parent lives, and gives it up when the parent dies."""

import contextlib
import select
import sys

from ..errors import StorageError
from .files import exists
from .lease import RENEWAL_SECONDS, Lease


def renew(lease: Lease, parent: int) -> None:
    # The parent writes nothing, so its pipe is readable only once it has died.
    while not select.select([sys.stdin], [], [], RENEWAL_SECONDS)[0]:
        with contextlib.suppress(StorageError, OSError):
            if not exists(lease.path):
                return
            lease.write("held", process=parent)
    lease.release()


if __name__ == "__main__":
    folder, token, parent = sys.argv[1:]
    renew(Lease(folder, "", token), int(parent))
