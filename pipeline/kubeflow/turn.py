"""A step's turn in the workdir: it carries its run's lease on, and notes the run's artifacts for pruning."""

import contextlib
import os
from collections.abc import Iterator

from ...common import storage
from ...common.errors import BusyError
from ...steps.workdir import Workdir
from ..workdir.runs import ELSEWHERE, mark_finished, new_run_folder, note_artifacts, prune_runs
from .invocation import Invocation
from .job import direct_uri

# Properties of artifacts, since compiled specs give the steps nothing else to share.
LEASE, RUN_FOLDER = "lease", "run_folder"
# A pod may wait this long for a node before another run can take the workdir.
GAP_SECONDS = 1800


@contextlib.contextmanager
def taking_turn(invocation: Invocation, is_last: bool) -> Iterator[dict[str, str]]:
    """Gives the properties that every output must have for the next step."""
    job, workdir = invocation.job, Workdir.open(invocation.job.workdir)
    given = next((slot.metadata for slot in invocation.inputs.values() if LEASE in slot.metadata), {})
    registry, gap = workdir.registry, 0 if is_last else GAP_SECONDS
    with storage.shared_by_steps(workdir.marker, workdir.folder, given.get(LEASE), gap) as token:
        if given:
            folder = f"{workdir.artifacts}/{given[RUN_FOLDER]}"
            # A run that starts removes the folders of those that did not finish.
            if not storage.exists(f"{folder}/{ELSEWHERE}"):
                raise BusyError(f"A later run has taken over {workdir.folder}, so this one stops.")
        else:
            prune_runs(workdir, job.settings.keep.runs, registry.in_service)
            folder = new_run_folder(workdir)
        uris = [slot.uri.partition("?")[0] for slot in invocation.outputs.values()]
        note_artifacts(folder, [direct_uri(uri) for uri in uris if _is_within_reach(uri)])
        yield {LEASE: token, RUN_FOLDER: os.path.basename(folder)}
        if is_last:
            push = invocation.inputs["pushed_model"].metadata
            mark_finished(folder, int(push["pushed_version"]) if push["pushed"] else None)
            prune_runs(workdir, job.settings.keep.runs, registry.in_service, folder)


def _is_within_reach(uri: str) -> bool:
    """Without an endpoint, the name of a minio:// bucket would be looked up on Amazon's S3."""
    return not uri.startswith("minio://") or any(map(os.environ.get, storage.S3_ENDPOINTS))
