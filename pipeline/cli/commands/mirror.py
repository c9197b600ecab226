"""`topk mirror`"""

import logging
import os
import signal
import sys
import time
from typing import Annotated

import typer

from ....common.errors import InputError, StorageError
from ...display import printable

POLL_SECONDS = 5


def mirror(
    source: Annotated[
        str, typer.Argument(help="A workdir, for its portable export, or a base path.", show_default=False)
    ],
    destination: Annotated[str, typer.Argument(help="The folder that TF Serving reads.", show_default=False)],
    once: Annotated[bool, typer.Option("--once", help="Copy what is in service now, and exit.")] = False,
) -> None:
    """Keep a local folder in step with the versions in a bucket, for TF Serving."""
    from ....serving.releases.mirror import Mirror, logger

    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%Y-%m-%dT%H:%M:%S%z")
    logger.setLevel(logging.INFO)
    copier = Mirror(os.path.expanduser(source), os.path.expanduser(destination))
    try:
        with copier.locked():
            if once:
                print(printable(f"Version {copier.update()} is in {destination}"))
                return
            reported = None
            while True:
                try:
                    copier.update()
                    reported = None
                except (InputError, StorageError, OSError) as error:
                    # As a sidecar it must stay up, or its pod would leave the Service with a sound model.
                    if str(error) != reported:
                        logger.warning("The mirror stays as it is. %s", printable(reported := str(error)))
                time.sleep(POLL_SECONDS)
    except OSError as error:
        raise InputError(
            f"Cannot mirror to {destination}: {error.strerror or error}. It needs to be writable, with room "
            "for three versions."
        ) from None
