"""Carries the components' typed arguments through TFX, whose parameters are text."""

import json
import os

from ..common import storage
from ..common.errors import InputError
from ..models.data.corpus import Corpus
from ..steps.provenance import Provenance
from ..steps.settings import Settings

Path = str | os.PathLike[str]
# Properties of artifacts: the id of the run's record, and the steps' times so far as JSON.
RUN, SECONDS = "run", "seconds"


def path_text(path: Path | None) -> str:
    """Absolute, since a step may run in another folder. "" stands for none."""
    return storage.absolute(path) if path else ""


def settings_text(settings: Settings | None) -> str:
    if not isinstance(settings, Settings | None):
        raise InputError(
            f"settings must be a Settings, not a {type(settings).__name__}. Make one with "
            "topk_reinforce.load_settings or topk_reinforce.Settings."
        )
    return json.dumps(settings.recorded()) if settings else ""


def open_examples(uri: str, settings: str) -> tuple[Corpus, Settings]:
    """The trajectories, and the step's settings: those given as text, or else TrajectoryGen's."""
    corpus = Corpus(uri)
    if not storage.exists(Provenance.path(corpus)):
        raise InputError(f"{uri} holds no trajectories. Pass the `examples` of a TrajectoryGen.")
    given = Settings.model_validate_json(settings) if settings else None
    return corpus, Provenance.of(corpus).settings_with(given)
