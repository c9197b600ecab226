"""`topk status`"""

import json
import os
from typing import Annotated

import typer

from ....common import storage
from ....common.errors import InputError
from ...display import printable
from ..options import AsJson
from ..terminal import quietly

# They tell the next run what it need not repeat.
INTERNAL = {"runs": {"__all__": {"fingerprint", "in_service"}}}


def status(
    workdir: Annotated[str, typer.Argument(help="The workdir of the runs.", show_default=False)],
    as_json: AsJson = False,
) -> None:
    """Show what is in service, and what each run estimated, earned and cost."""
    from ....evaluation.report.status_text import describe_status
    from ....steps.run_store import STATUS_PAGE, RunStore

    store = RunStore(os.path.expanduser(workdir).rstrip("/") or "/")
    with quietly():
        names, found = storage.list_folder(store.workdir), store.status()
    if not found.runs and not {"run-logs", "runs", "cache"} & set(names):
        fault = "is not a workdir" if names or storage.exists(store.workdir) else "does not exist"
        raise InputError(f"{workdir} {fault}. Name the --workdir of a `topk run`.")
    page = store.page if STATUS_PAGE in names else None
    if as_json:
        print(json.dumps({**found.model_dump(mode="json", exclude=INTERNAL), "page": page}, indent=2))
    else:
        print(printable(describe_status(found) + (f"\n\nPage: {page}" if page else "")))
