"""Reads a live experiment."""

import logging
import math
import os
from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from ...common.errors import InputError
from ...common.ids import id_text
from ...evaluation.experiments.comparison import Comparison
from ...evaluation.intervals import Headline
from ...ingest.arms import Experiment
from ...serving.arguments import time_of
from ...serving.releases.trials import Trial
from ...steps.run_store import RunStore
from ..config import settings_from
from .call import Choices, Data, Path, choices_of, scratch_call

READER = logging.getLogger("topk_reinforce.ingest")


def compare(
    logs: Data,
    control: object = None,
    settings: Choices = None,
    *,
    feedback: Data | None = None,
    split: Mapping[object, float] | None = None,
    since: object = None,
    until: object = None,
    detect: float = 0.02,
    workdir: Path | None = None,
) -> Comparison:
    """Each arm's lift over the control, and a verdict that holds however often you ask.

    Args:
      logs: As for `fit`. `columns.arm` names each row's arm. In slate logs the arms are the versions.
      control: The arm that the others are compared with.
      settings: How to read `logs`.
      feedback: As for `fit`.
      split: Each arm's intended share of the users. By default they are equal.
      since: When the experiment began. Earlier rows only narrow the intervals.
      until: When it ended.
      detect: The lift for which to say how much longer it would take.
      workdir: Its latest trial gives the control and the split, and its runs the estimates.
    """
    records = RunStore(os.path.expanduser(workdir).rstrip("/")) if workdir else None
    trial = Trial.of(records.registry.folder) if records else None
    if not (name := id_text(control) or (str(trial.control) if trial else "")):
        raise InputError("Name the arm to compare with in --control, or give the --workdir of a trial.")
    trial = trial if trial and str(trial.control) == name else None
    shares = {id_text(arm): share for arm, share in (split or (trial.split if trial else {})).items()}
    if not 0.0001 <= detect < math.inf or not all(0 < share < math.inf for share in shares.values()):
        raise InputError("detect must be at least 0.0001, and each share of split above 0.")
    with scratch_call() as call:
        chosen = settings_from(choices_of(settings) | call.path_choice(feedback, "feedback"))
        experiment = Experiment(call.paths(logs, "logs"), chosen, time_of(since), time_of(until) or 2**62)
        if not chosen.columns.arm:
            editions = records.registry.editions if records else {}
            experiment = _of_versions(experiment, name, str(trial.candidate) if trial else None, editions)
        sums = experiment.sums()
        if name not in sums.moments or len(sums.moments) < 2:
            raise InputError(
                f"The logs need users in {name!r} and in another arm, and the arms with users of their own "
                f"are: {', '.join(map(repr, sums.moments)) or 'none'}. {sums.crossed:,} users are in "
                "several."
            )
        if shares and shares.keys() != sums.moments.keys():
            raise InputError(f"The split must name each arm: {', '.join(map(repr, sums.moments))}.")
        level = READER.level
        READER.setLevel(logging.ERROR)  # The first reading has said it all.
        try:
            parts = {part: experiment.sums(columns) for part, columns in experiment.reward_parts().items()}
        finally:
            READER.setLevel(level)
    found = Comparison.of(sums, parts, name, shares, detect)
    estimates = {str(run.version): run.estimate for run in records.status().runs} if records else {}
    for arm in found.arms:
        found.arms[arm].estimate = estimates.get(arm)
    if trial and trial.estimate and (tried := found.arms.get(str(trial.candidate))):
        tried.estimate = Headline.model_validate(trial.estimate)
    return found


def _of_versions(
    experiment: Experiment, control: str, candidate: str | None, editions: Mapping[int, int]
) -> Experiment:
    """The experiment is the time for which the control and one other version were both served."""
    spans = experiment.spans()
    names = pd.Series([str(editions.get(number, number)) for number in spans.index], spans.index, object)
    spans = spans.groupby(names).agg({"min": "min", "max": "max"})
    if control not in spans.index:
        raise InputError(
            f"No slate with a user is of version {control}. The logs have: "
            f"{', '.join(spans.index[-20:]) or 'none'}. For logs of your own, name the column of arms: "
            "--set columns.arm=NAME"
        )
    first, last = (
        spans["min"].clip(lower=spans["min"][control]),
        spans["max"].clip(upper=spans["max"][control]),
    )
    overlaps = (last - first).drop(control).filter([candidate] if candidate else spans.index)
    if not (overlaps >= 0).any():
        raise InputError(f"No other version was served beside {control}. Start one with `topk trial start`.")
    other = overlaps.idxmax()
    versions = dict(names[names.isin([control, other])])
    return replace(experiment, since=int(first[other]), until=int(last[other]), versions=versions)
