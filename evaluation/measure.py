"""Evaluates an exported model, as it is served, on held-out trajectories."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..models.checkpoint import Checkpoint
from ..serving.export.exporter import Exporter
from ..serving.releases.loading import ServedModel
from ..serving.releases.manifest import Manifest
from .estimation.assessment import Assessment
from .estimation.evidence import gather_evidence
from .estimation.off_policy import diagnose
from .estimation.scoring import Scorer
from .holdout import Holdout
from .intervals import Headline
from .ranking import measure_ranking, popularity_curve, popularity_policy
from .replay import Replay, SlatePolicy, replay
from .results import Evaluation, Sample, Spread

SAMPLES = 5
SAMPLE_HISTORY = 8


def served_policy(served: ServedModel, k: int | None = None, without: Collection[str] = ()) -> SlatePolicy:
    """As it serves once the items `without` are withdrawn, when others take their slots and their chances."""
    serving, module = served.manifest.serving, served.module
    if without and not set(without).isdisjoint(served.indexed_items):
        with served.files() as files:
            exporter = Exporter.of(served, files)
        module = replace(exporter, blocked={*exporter.blocked, *without}).unsaved_module()
    return SlatePolicy.of_module(module, served.manifest.contexts, k or serving.k, serving.allow_repeats)


class Answers(NamedTuple):
    """What an export says in the held-out states. It outlives the export, which may be large."""

    manifest: Manifest
    replayed: Replay
    indexed_rows: np.ndarray

    @classmethod
    def by(cls, served: ServedModel, holdout: Holdout, without: Collection[str] = ()) -> "Answers":
        replayed = replay(served_policy(served, without=without), holdout)
        return cls(served.manifest, replayed, served.module.indexed_rows.numpy())

    @property
    def spread(self) -> Spread:
        exposure, items = self.replayed.exposure, self.manifest.items
        k = min(self.replayed.k, items)
        return Spread(
            items=items,
            served_items=np.count_nonzero(self.replayed.in_top_k),
            top_share=np.sort(exposure)[-k:].sum(),
            overlap=min(k * exposure @ exposure, 1),
        )


class Measurement:
    def __init__(
        self, answers: Answers, checkpoint: Checkpoint, holdout: Holdout, incumbent: Scorer | None = None
    ) -> None:
        self._answers, self._checkpoint, self._holdout = answers, checkpoint, holdout
        candidate = Scorer(checkpoint, answers.replayed, holdout)
        self.assessment = Assessment(holdout, checkpoint, candidate, incumbent)

    @classmethod
    def of(cls, served: ServedModel, holdout: Holdout) -> "Measurement":
        return cls(Answers.by(served, holdout), served.load_checkpoint(), holdout)

    def evaluation(self, notes: Sequence[str] = (), twins: Iterable[Manifest] = ()) -> Evaluation:
        """`twins` are other exports of the same model, whose indexes are listed too."""
        manifest, replayed, indexed_rows = self._answers
        holdout, k, assessment = self._holdout, replayed.k, self.assessment
        baseline = popularity_policy(self._checkpoint, replayed, indexed_rows, manifest.serving.allow_repeats)
        if unknown := (assessment.beta == 0).mean():
            notes = [*notes, f"{unknown:.1%} of the impressions are of items that the model does not know."]
        off_policy, samples = diagnose(assessment), _samples(replayed, holdout)
        return Evaluation(
            estimate=Headline(
                **dict(off_policy.doubly_robust), logged=assessment.logged[0], supported=off_policy.supported
            ),
            evidence=gather_evidence(assessment),
            k=k,
            users=holdout.users[-1] + 1,
            impressions=len(holdout.users),
            notes=list(notes),
            ranking=measure_ranking(replayed, holdout.rewards, k),
            popularity_baseline=measure_ranking(replay(baseline, holdout), holdout.rewards, k),
            off_policy=off_policy,
            calibration=assessment.calibration,
            indexes={each.flavour: each.index for each in (manifest, *twins)},
            popularity_curve=popularity_curve(replayed, self._checkpoint.vocabulary.item_counts),
            samples=samples,
            titles=_titles(self._checkpoint.vocabulary.items, samples),
            spread=self._answers.spread,
            long_term=assessment.long_term,
        )


def _samples(replayed: Replay, holdout: Holdout) -> list[Sample]:
    """The last states of the first few users, and first of those with a history."""
    chunk = holdout.chunks[0]
    last_impressions = np.flatnonzero(np.diff(holdout.users[: len(chunk.request_row)], append=-1))
    is_new = holdout.reactions[last_impressions] == 0
    states = chunk.request_row[last_impressions[np.argsort(is_new, kind="stable")[:SAMPLES]]]
    histories = np.where(chunk.request.history_rewards == 0, b"", chunk.request.history)
    return [
        Sample(history=_texts(history)[-SAMPLE_HISTORY:], slate=_texts(replayed.item_ids[rows[rows >= 0]]))
        for history, rows in zip(histories[states], replayed.slates[states], strict=True)
    ]


def _titles(items: pa.Table, samples: list[Sample]) -> dict[str, str]:
    if "title" not in items.column_names:
        return {}
    ids = pa.array({item for sample in samples for item in (*sample.history, *sample.slate)}, pa.string())
    rows = items.filter(pc.is_in(items["value"], ids)).to_pylist()
    return {row["value"]: row["title"] for row in rows if row["title"]}


def _texts(ids: np.ndarray) -> list[str]:
    return [item.decode() for item in ids if item]
