"""Starts and ends a workdir's trial."""

import os
import time
from dataclasses import replace

from ..common import storage
from ..common.errors import InputError
from ..serving.releases import blocking
from ..serving.releases.base_path import find_version, is_version, list_versions, remove_version
from ..serving.releases.manifest import FLAVOURS, MANIFEST, Flavour, Manifest
from ..serving.releases.registry import Registry
from ..serving.releases.trials import Trial, check_no_trial, open_trial
from .workdir import Workdir


def start_trial(workdir: Workdir, model: str | None, share: float, delay: float) -> Trial:
    """`model` is a version's number or path, or another workdir. By default it is the latest refused one."""
    if not 0 < share < 1:
        raise InputError("--share must be between 0 and 1, such as 0.1 for a tenth of the users.")
    registry = workdir.registry
    with workdir.locked(), blocking.locked_takedowns(registry) as takedowns:
        check_no_trial(registry.folder)
        if (control := registry.in_service) is None:
            raise InputError(f"No version is in service in {workdir.folder}, so there is no control.")
        sources = _sources(workdir, model)
        trained = Manifest.read(f"{sources['scann']}/{MANIFEST}").lineage
        runs = workdir.runs.status().runs
        estimate = next((x.estimate for x in runs if trained and x.fingerprint == trained.fingerprint), None)
        candidate = blocking.push_candidate(registry, sources, takedowns)
        trial = Trial(
            control,
            candidate,
            share,
            time.time() + delay,
            estimate=estimate.model_dump() if estimate else None,
        )
        trial.save(registry.folder)
        _remove_earlier(registry.trial, candidate)
    return trial


def end_trial(workdir: Workdir, keeps_candidate: bool) -> Trial:
    """The candidate's files stay until the next trial, as TF Serving cannot start on an empty base path."""
    registry = workdir.registry
    with blocking.locked_takedowns(registry) as takedowns:
        if not (trial := open_trial(registry.folder)):
            raise InputError(f"No trial is under way in {workdir.folder}.")
        # An end that was cut off may have pushed it already.
        promoted = registry.in_service if registry.in_service != trial.control else None
        if keeps_candidate and not promoted:
            registry.trial.verify(number := registry.trial.latest_edition(trial.candidate))
            promoted = blocking.promote(
                registry, {x: registry.trial.path(number, x) for x in FLAVOURS}, takedowns
            )
        trial = replace(trial, ended=time.time(), promoted=promoted)
        trial.save(registry.folder)
    return trial


def _sources(workdir: Workdir, model: str | None) -> dict[Flavour, str]:
    if model is None:
        refusal = workdir.runs.last_refusal()
        for run in storage.list_entries(workdir.artifacts)[::-1] if refusal else ():
            for each in storage.list_entries(f"{run.path}/Indexer/exports"):
                found = {flavour: f"{each.path}/Format-Serving/{flavour}" for flavour in FLAVOURS}
                if all(map(is_version, found.values())):
                    return found
        raise InputError("The latest run left no refused model here. Name a version, or another workdir.")
    for registry in (workdir.registry, workdir.registry.withdrawn):
        if model.isdecimal() and int(model) in registry.numbers:
            return {flavour: registry.path(int(model), flavour) for flavour in FLAVOURS}
    base_path, number = os.path.split(find_version(storage.absolute(model)))
    (registry := Registry(os.path.dirname(base_path))).verify(int(number) if number.isdecimal() else 0)
    return {flavour: registry.path(int(number), flavour) for flavour in FLAVOURS}


def _remove_earlier(registry: Registry, candidate: int) -> None:
    for base_path in (f"{registry.folder}/{flavour}" for flavour in FLAVOURS):
        for number in list_versions(base_path):
            if number < candidate:
                remove_version(f"{base_path}/{number}")
