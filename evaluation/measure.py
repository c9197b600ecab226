"""Evaluates an exported model, as it is served, on held-out trajectories."""

from collections.abc import Iterable, Sequence

import numpy as np
import tensorflow as tf

from ..models.checkpoint import Checkpoint
from ..serving.releases.loading import ServedModel
from .behaviour import LearnedBehaviour, best_known_behaviour
from .holdout import Holdout
from .off_policy import estimate_reward
from .ranking import measure_ranking, popularity_curve, popularity_policy
from .replay import SlatePolicy, replay
from .results import Evaluation, Sample

SAMPLES = 5
SAMPLE_HISTORY = 8


def served_policy(served: ServedModel, k: int | None = None) -> SlatePolicy:
    serving = served.manifest.serving
    return SlatePolicy.of_module(
        served.module, served.manifest.contexts, k or serving.k, serving.allow_repeats
    )


class Measurement:
    def __init__(self, served: ServedModel, checkpoint: Checkpoint, holdout: Holdout) -> None:
        self.served, self.checkpoint, self.holdout = served, checkpoint, holdout
        self.policy = served_policy(served)
        self.replayed = replay(self.policy, holdout)
        self._learned = LearnedBehaviour(self.checkpoint, holdout)
        self._beta = self._learned.probabilities()
        self.behaviour = best_known_behaviour(holdout, self._beta)

    def evaluation(self, notes: Sequence[str] = (), twins: Iterable[ServedModel] = ()) -> Evaluation:
        """`twins` are other exports of the same model, whose indexes are listed too."""
        holdout, k = self.holdout, self.policy.k
        baseline = popularity_policy(self.checkpoint, self.policy, self.served.module.indexed_rows.numpy())
        if unknown := (self._beta == 0).mean():
            notes = [*notes, f"{unknown:.1%} of the impressions are of items that the model does not know."]
        return Evaluation(
            k=k,
            users=holdout.users[-1] + 1,
            impressions=len(holdout.users),
            notes=list(notes),
            ranking=measure_ranking(self.replayed, holdout.rewards, k),
            popularity_baseline=measure_ranking(replay(baseline, holdout), holdout.rewards, k),
            off_policy=estimate_reward(self.replayed, holdout, self.behaviour),
            calibration=self._learned.calibration(self._beta),
            indexes={model.manifest.flavour: model.manifest.index for model in (self.served, *twins)},
            popularity_curve=popularity_curve(self.replayed, self.checkpoint.vocabulary.item_counts),
            samples=self._samples(),
        )

    def _samples(self) -> list[Sample]:
        """The last states of the first few records."""
        chunk = self.holdout.chunks[0]
        last_impressions = np.flatnonzero(np.diff(chunk.batch.record, append=-1))[:SAMPLES]
        request = self.policy.adapt(chunk.request, self.holdout.contexts)
        rows = chunk.request_row[last_impressions]
        request = tf.nest.map_structure(lambda values: tf.gather(values, rows), request)
        slates = self.served.module.slates(*request._replace(seed=tf.zeros_like(request.seed)))["items"]
        return [
            Sample(history=_texts(history)[-SAMPLE_HISTORY:], slate=_texts(slate))
            for history, slate in zip(request.history, slates, strict=True)
        ]


def _texts(ids: tf.Tensor) -> list[str]:
    return [item.decode() for item in ids.numpy() if item]
