"""What a trained model keeps, beside its checkpoint, so that the next one can start from it."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import tensorflow as tf
from scipy import sparse

from ...common.stored import Stored
from ..checkpoint import Checkpoint, ModelCard, StoredWeights, named_weights, read_neighbours
from ..data.vocabulary import Vocabulary, rows_in
from ..priors.memory import Memory
from ..priors.popularity import offsets_in_training
from .learner import Learner
from .optimizer import Optimizer, row_wise

# The spectral vectors of this many of the most shown items are kept, to line up the next run's with.
ANCHORS = 20_000


class _Description(Stored):
    FORMAT_VERSION: ClassVar[int] = 5

    features: list[str]
    format_version: int = FORMAT_VERSION


def save_training_state(
    learner: Learner, optimizer: Optimizer, features: list[str], memory: Memory | None, folder: str
) -> None:
    in_checkpoint = named_weights(learner.network)
    rest = {
        name: each for name, each in (learner.tables | learner.dense).items() if name not in in_checkpoint
    }
    tower = learner.policy.tower
    if spectral := tower.spectral:
        rest["spectral_anchors"] = tf.Variable(spectral(tf.range(min(ANCHORS, tower.ids.shape[0]))))
    tf.train.Checkpoint(**optimizer.variables).write(f"{folder}/state")
    tf.train.Checkpoint(**rest).write(f"{folder}/weights")
    if memory:
        memory.save(f"{folder}/memory.npz")
    _Description(features=features).write(f"{folder}/state.json")


@dataclass
class TrainingState:
    """Arrays go by the names that a Learner and an Optimizer give their variables."""

    card: ModelCard
    vocabulary: Vocabulary
    features: list[str]
    weights: Mapping[str, np.ndarray]
    slots: Mapping[str, np.ndarray]
    format_version: int
    memory: Memory | None = None
    neighbours: sparse.csr_matrix | None = None

    def sums(self, table: str) -> np.ndarray:
        """Adagrad's. Before format 4, it kept one for each entry of a vector."""
        sums, width = self.slots[table], self.card.model.dimensions
        return sums if self.format_version >= 4 else row_wise(sums, width).numpy()

    def take_memory(self, new: Checkpoint) -> Memory | None:
        """In the new model's rows. It is large, so this state keeps no copy."""
        memory, self.memory, vocabulary = self.memory, None, new.vocabulary
        if new.card.skips_below and self.format_version < 5:  # It counted skips as gains.
            return None
        return memory and memory.for_rows(rows_in(self.vocabulary.items["value"], vocabulary.items["value"]))

    @classmethod
    def load(cls, checkpoint: str, folder: str) -> "TrainingState":
        card, vocabulary = (
            ModelCard.read(f"{checkpoint}/model.json"),
            Vocabulary.load(f"{checkpoint}/vocabulary"),
        )
        slots, published = StoredWeights(f"{folder}/state"), StoredWeights(f"{checkpoint}/weights")
        if "tower_items" not in slots:
            return cls._from_format_1(card, vocabulary, dict(published), dict(slots))
        rest = StoredWeights(f"{folder}/weights")
        weights: Mapping[str, np.ndarray] = ChainMap(rest, published)  # type: ignore[arg-type]  # Only read.
        # Reading finds any damage now, and opens the files, which may be a download that does not last.
        for arrays in (weights, slots):
            for name in arrays:
                arrays[name]
        about, memory = _Description.read(f"{folder}/state.json"), Memory.load(f"{folder}/memory.npz")
        return cls(
            card,
            vocabulary,
            about.features,
            weights,
            slots,
            about.format_version,
            memory,
            read_neighbours(checkpoint),
        )

    @classmethod
    def _from_format_1(
        cls,
        card: ModelCard,
        vocabulary: Vocabulary,
        weights: dict[str, np.ndarray],
        slots: dict[str, np.ndarray],
    ) -> "TrainingState":
        """It trained the policy's vectors as served, and an uncorrected bias held the popularity."""
        for arrays in (weights, slots):
            arrays["tower_items"] = arrays.pop("policy_items")
        if card.model.item_bias and card.loss.correction == "none":
            popularity = offsets_in_training(vocabulary, popularity=1.0)
            biases = weights["tower_items"][:, -1] - card.model.temperature * popularity
            weights["tower_items"][:, -1] = np.where(vocabulary.item_counts > 0, biases, 0)
        return cls(card, vocabulary, [], weights, slots, 1)
