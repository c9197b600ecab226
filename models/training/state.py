"""What a trained model keeps, beside its checkpoint, so that the next one can start from it."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import tensorflow as tf

from ...common.stored import Stored
from ..checkpoint import ModelCard, named_weights
from ..data.vocabulary import Vocabulary, rows_in
from ..priors.memory import Memory
from ..priors.popularity import offsets_in_training
from .learner import Learner
from .optimizer import Optimizer

# The spectral vectors of this many of the most shown items are kept, to line up the next run's with.
ANCHORS = 20_000


class _Description(Stored):
    FORMAT_VERSION: ClassVar[int] = 3

    features: list[str]


def save_training_state(
    learner: Learner, optimizer: Optimizer, features: list[str], memory: Memory | None, folder: str
) -> None:
    in_checkpoint = named_weights(learner.network)
    rest = {
        name: each for name, each in (learner.tables | learner.dense).items() if name not in in_checkpoint
    }
    tower = learner.parts.tower
    rest["tower_log_scales"] = tower.log_scales
    if spectral := tower.spectral:
        rest["spectral_anchors"] = tf.Variable(spectral.vectors[:ANCHORS] @ spectral.rotation)
    tf.train.Checkpoint(**optimizer.variables).write(f"{folder}/state")
    tf.train.Checkpoint(**rest).write(f"{folder}/weights")
    if memory:
        memory.save(f"{folder}/memory.npz")
    _Description(features=features).write(f"{folder}/state.json")


@dataclass(frozen=True)
class TrainingState:
    """Arrays go by the names that a Learner and an Optimizer give their variables."""

    card: ModelCard
    vocabulary: Vocabulary
    features: list[str]
    weights: dict[str, np.ndarray]
    slots: dict[str, np.ndarray]
    memory: Memory | None = None

    def memory_in(self, vocabulary: Vocabulary) -> Memory | None:
        rows = rows_in(self.vocabulary.items["value"], vocabulary.items["value"])
        return self.memory and self.memory.for_rows(rows)

    @classmethod
    def load(cls, checkpoint: str, folder: str) -> "TrainingState":
        card, vocabulary = (
            ModelCard.read(f"{checkpoint}/model.json"),
            Vocabulary.load(f"{checkpoint}/vocabulary"),
        )
        slots = _read_arrays(f"{folder}/state")
        if "tower_items" not in slots:
            return cls._from_format_1(card, vocabulary, _read_arrays(f"{checkpoint}/weights"), slots)
        published = {"policy_items", "input_items"} - slots.keys()
        weights = _read_arrays(f"{checkpoint}/weights", skipped=published) | _read_arrays(f"{folder}/weights")
        features = _Description.read(f"{folder}/state.json").features
        return cls(card, vocabulary, features, weights, slots, Memory.load(f"{folder}/memory.npz"))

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
        return cls(card, vocabulary, [], weights, slots)


def _read_arrays(path: str, skipped: set[str] | None = None) -> dict[str, np.ndarray]:
    reader = tf.train.load_checkpoint(path)
    names = {key.partition("/")[0]: key for key in reader.get_variable_to_shape_map() if "/" in key}
    return {name: reader.get_tensor(key) for name, key in names.items() if name not in (skipped or ())}
