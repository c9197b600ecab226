"""A trained model on disk: its settings, vocabulary and weights."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import tensorflow as tf

from ..common.stored import Stored, read_arrays, write_arrays
from .blocks import discard
from .data.vocabulary import Lookup, Vocabulary
from .dual_head import DualHeadModel
from .priors.lifetimes import Lifetimes
from .settings import LossSettings, ModelSettings


class ModelCard(Stored):
    FORMAT_VERSION: ClassVar[int] = 3

    model: ModelSettings
    loss: LossSettings
    history: int
    """How many of the latest rewarded events make a state."""

    @classmethod
    def migrated(cls, content: dict[str, Any]) -> dict[str, Any]:
        if content["format_version"] == 1:
            content["model"] |= {"tied": False, "latent_cross": False}
            content["loss"] |= {"response": False}
        if content["format_version"] <= 2:
            content["model"] |= {"pooling": False}
        return content


class StoredWeights(Mapping[str, np.ndarray]):
    """The arrays of a TensorFlow checkpoint. Each is read when it is asked for, and is not kept."""

    def __init__(self, path: str) -> None:
        self._path, self._reader = path, tf.train.load_checkpoint(path)
        self._keys = {
            key.partition("/")[0]: key for key in self._reader.get_variable_to_shape_map() if "/" in key
        }

    def restore(self, name: str, weight: tf.Variable) -> None:
        """The variable takes over the very buffer that is read, where other ways make two more copies."""
        discard(weight)
        (values,) = tf.raw_ops.RestoreV2(
            prefix=self._path, tensor_names=[self._keys[name]], shape_and_slices=[""], dtypes=[weight.dtype]
        )
        weight.assign(values)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._reader.get_tensor(self._keys[name])

    def __contains__(self, name: object) -> bool:
        return name in self._keys

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)


@dataclass
class Checkpoint:
    card: ModelCard
    vocabulary: Vocabulary
    model: DualHeadModel
    lifetimes: Lifetimes | None = None
    """Training sets them, and β is normalised over the items that they say exist."""
    uncertainty: np.ndarray | None = None
    """The standard deviation of each item's score. Training sets it, and exploration follows it."""

    @cached_property
    def lookup(self) -> Lookup:
        # Its first use may be inside a trace, which the tables must outlive.
        with tf.init_scope():
            return Lookup(self.vocabulary)

    def vectors_at(self, rows: np.ndarray) -> tf.Tensor:
        """The policy's vectors of these items."""
        return tf.gather(self.model.policy.vectors, rows)

    def save(self, folder: str) -> None:
        self.vocabulary.save(f"{folder}/vocabulary")
        tf.train.Checkpoint(**named_weights(self.model)).write(f"{folder}/weights")
        if self.lifetimes:
            self.lifetimes.save(f"{folder}/lifetimes.npz")
        if self.uncertainty is not None:
            write_arrays(f"{folder}/uncertainty.npz", {"scores": self.uncertainty})
        self.card.write(f"{folder}/model.json")

    @classmethod
    def load(cls, folder: str) -> "Checkpoint":
        card = ModelCard.read(f"{folder}/model.json")
        vocabulary = Vocabulary.load(f"{folder}/vocabulary")
        model = DualHeadModel(vocabulary, card.model)
        stored = StoredWeights(f"{folder}/weights")
        for name, weight in named_weights(model).items():
            if name == "input_dislike" and name not in stored:
                weight.assign(
                    tf.ones_like(weight)
                )  # Before format 3, a dislike entered the state as a like does.
            else:
                stored.restore(name, weight)
        uncertainty = read_arrays(f"{folder}/uncertainty.npz").get("scores")
        return cls(card, vocabulary, model, Lifetimes.load(f"{folder}/lifetimes.npz"), uncertainty)


def embedding_tables(model: DualHeadModel) -> dict[str, tf.Variable]:
    # These names are the stored format, which leaves the classes free to change.
    return {
        "input_items": model.encoder.items.table,
        "input_contexts": model.encoder.contexts.table,
        "input_gaps": model.encoder.gaps.table,
        "policy_items": model.policy.items.table,
        "policy_contexts": model.policy.contexts.table,
        "behaviour_items": model.behaviour.items.table,
        "behaviour_contexts": model.behaviour.contexts.table,
    }


def dense_weights(model: DualHeadModel) -> dict[str, tf.Variable]:
    encoder = model.encoder
    cell = {f"cell_{position}": weight for position, weight in enumerate(encoder.cell.weights)}
    return (
        cell
        | {"input_dislike": encoder.dislike}
        | ({} if encoder.mix is None else {"input_mix": encoder.mix})
    )


def named_weights(model: DualHeadModel) -> dict[str, tf.Variable]:
    return embedding_tables(model) | dense_weights(model)
