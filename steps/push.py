"""The last steps: the push, and the end of the run's record."""

import logging

from ..common.errors import InputError
from ..models.data.corpus import Corpus
from ..serving.releases.manifest import MANIFEST, Manifest
from ..serving.releases.registry import Registry
from .record import record_end
from .settings import Settings
from .takedowns import Lists
from .workdir import Workdir

logger = logging.getLogger(__name__)


def push_exports(registry: Registry, exports: str, is_blessed: bool) -> int | None:
    """Returns the new version. Blessed or not, what the model's lists withdraw leaves every version."""
    manifest = Manifest.read(f"{exports}/scann/{MANIFEST}")
    # They may have changed during the run, whose first step may have had no workdir.
    lists = Lists.read(Settings.model_validate(manifest.settings))
    if lists.fault:
        logger.warning("What it withdrew before stays withdrawn. %s", lists.fault)
    if not is_blessed:
        lists.withdraw(registry, exports=exports)
        return None
    assert manifest.lineage, "the export records it"
    with registry.locked():
        if (origin := manifest.lineage.warm_started_from) in registry.withdrawn.versions:
            raise InputError(
                f"This model grew from version {origin}, which was rolled back during the run, so it is not "
                "pushed. Run again."
            )
        return lists.push(registry, exports)


def end_run(
    workdir: Workdir, run: str, corpus: Corpus, version: int | None, seconds: dict[str, float], keep: int
) -> None:
    """Ends the run's record, prunes all but `keep` versions, and rewrites the status page."""
    record_end(workdir.runs, run or workdir.runs.begin(), corpus, version, seconds)
    workdir.tidy(keep)
    workdir.runs.write_page()
