"""Keeps the contexts and attributes that say nothing out of the model: their vectors stay at zero."""

from collections.abc import Iterable

import numpy as np
import tensorflow as tf

from ..checkpoint import Checkpoint
from ..data.batches import Batch
from ..priors.relevance import Impressions, Relevance, rows_of
from .learner import Learner
from .newcomers import fit_attributes
from .state import TrainingState


class FeatureSelection:
    def __init__(
        self, learner: Learner, checkpoint: Checkpoint, batches: Iterable[Batch], vectors: np.ndarray | None
    ) -> None:
        self._learner, self._checkpoint, self._batches = learner, checkpoint, list(batches)
        vocabulary = checkpoint.vocabulary
        self._sample = Impressions.of(self._batches, vocabulary)
        found = Relevance.of(self._sample, vocabulary, vectors, bool(learner.policy.critic))
        checkpoint.card.lasting_contexts = found.lasting
        self._attributes = rows_of(found.attributes, vocabulary.attributes)
        liked, shown = (rows_of(names, vocabulary.contexts) for names in (found.liked, found.shown))
        used = {"input_contexts": liked, "policy_contexts": liked, "behaviour_contexts": shown}
        for name, rows in (used | {"input_attributes": self._attributes}).items():
            if len(rows):
                learner.learning_rows[name] = tf.Variable(np.float32(rows), trainable=False)
                learner.tables[name].assign(learner.tables[name] * rows[:, None].astype("f4"))
        self.unused = [x for x in vocabulary.attributes if x not in found.attributes]
        self.unused += [x for x in vocabulary.contexts if x not in found.liked]

    def finish(self) -> None:
        if self._learner.policy.critic and self._attributes.any():
            fit_attributes(self._learner, self._batches, self._sample, self._attributes)


def keep_selection(learner: Learner, checkpoint: Checkpoint, start: TrainingState) -> None:
    """For an update, which has too few users to judge a column by."""
    checkpoint.card.lasting_contexts, layer = start.card.lasting_contexts, checkpoint.model.attributes
    contexts = checkpoint.vocabulary.contexts
    for name in ("input_contexts", "policy_contexts", "behaviour_contexts") if contexts else ():
        is_learned = np.any(learner.tables[name], axis=1)[: checkpoint.vocabulary.context_size]
        used = {column for column in contexts if is_learned[rows_of({column}, contexts)].any()}
        rows = np.float32(rows_of(used, contexts))
        learner.learning_rows[name] = tf.Variable(np.append(rows, np.float32(0)), trainable=False)
    if checkpoint.vocabulary.attributes and "usual_taste" in start.weights:
        learner.learning_rows["input_attributes"] = tf.Variable(
            tf.zeros(layer.embedding.table.shape[0]), trainable=False
        )
        layer.usual.assign(start.weights["usual_taste"])
        layer.shares.assign(start.weights["attribute_shares"])
