"""A trained model on disk: its settings, vocabulary and weights."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import tensorflow as tf
from pydantic import Field
from scipy import sparse

from ..common.stored import Stored, read_arrays, write_arrays
from .blocks import discard
from .data.corpus import CorpusSummary
from .data.return_scale import ReturnScale
from .data.vocabulary import Lookup, Vocabulary
from .dual_head import DualHeadModel
from .layers.followers import FollowerCounts, Followers
from .priors.lifetimes import Lifetimes
from .settings import LossSettings, ModelSettings

# An earlier format may lack these. They start at values that change nothing.
ADDED = {
    "input_dislike",
    "input_gains",
    "follower_slopes",
    "earlier_leaders",
    "repeat",
    "ignoring",
    "sharpness",
}
ADDED |= {"rests", "usual_sizes", "input_attributes", "usual_taste", "attribute_shares"}


class ModelCard(Stored):
    FORMAT_VERSION: ClassVar[int] = 4

    model: ModelSettings
    loss: LossSettings
    history: int
    """How many of the latest rewarded events make a state."""
    skips_below: float = 0.0
    crowding: float = 0.0
    """The chance that a good item takes its page's one click. 0 where items do not compete."""
    lasting_contexts: list[str] = Field(default_factory=list)
    """They never change for a user, so a request that lacks one takes it from the history."""

    def has_critic(self, summary: CorpusSummary) -> bool:
        is_wanted = self.loss.response and self.model.item_bias and self.loss.correction != "none"
        return is_wanted and not summary.is_clicks_alone

    def return_scale(self, summary: CorpusSummary) -> ReturnScale:
        return ReturnScale.of(summary.splits["train"], self.loss.return_knee, self.has_critic(summary))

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
    followers: FollowerCounts = field(default_factory=FollowerCounts)
    consequences: np.ndarray | None = None
    """What a gain from each item adds to its user's later rewards, in their unit."""
    neighbours: sparse.csr_matrix | None = None

    @cached_property
    def lookup(self) -> Lookup:
        # Its first use may be inside a trace, which the tables must outlive.
        with tf.init_scope():
            return Lookup(self.vocabulary)

    def follower_table(self) -> Followers:
        return Followers(self.followers, self.model.follower_slopes, self.model.earlier_leaders)

    def vectors_at(self, rows: np.ndarray) -> tf.Tensor:
        """The policy's vectors of these items."""
        return tf.gather(self.model.policy.vectors, rows)

    def save(self, folder: str) -> None:
        self.vocabulary.save(f"{folder}/vocabulary")
        tf.train.Checkpoint(**named_weights(self.model)).write(f"{folder}/weights")
        if self.lifetimes:
            self.lifetimes.save(f"{folder}/lifetimes.npz")
        for name in ("uncertainty", "consequences"):
            if getattr(self, name) is not None:
                write_arrays(f"{folder}/{name}.npz", {"scores": getattr(self, name)})
        write_arrays(f"{folder}/followers.npz", self.followers._asdict())
        if (pairs := self.neighbours) is not None:
            write_arrays(
                f"{folder}/neighbours.npz", {x: getattr(pairs, x) for x in ("data", "indices", "indptr")}
            )
        self.card.write(f"{folder}/model.json")

    @classmethod
    def load(cls, folder: str) -> "Checkpoint":
        card = ModelCard.read(f"{folder}/model.json")
        vocabulary = Vocabulary.load(f"{folder}/vocabulary")
        model = DualHeadModel(vocabulary, card.model)
        stored = StoredWeights(f"{folder}/weights")
        for name, weight in named_weights(model).items():
            if name in stored or name not in ADDED:
                stored.restore(name, weight)
        if "input_dislike" not in stored:  # A dislike entered the state as a like does.
            model.encoder.dislike.assign(tf.ones_like(model.encoder.dislike))
        if "input_mix" in stored:  # One window, whose share and the cell's made 2.
            pooled = 2 * tf.sigmoid(4 * stored["input_mix"])
            model.encoder.gains[:2].assign([2 - pooled, pooled])
        uncertainty, later = (
            read_arrays(f"{folder}/{x}.npz").get("scores") for x in ("uncertainty", "consequences")
        )
        followers = FollowerCounts(**read_arrays(f"{folder}/followers.npz"))
        lifetimes = Lifetimes.load(f"{folder}/lifetimes.npz")
        return cls(card, vocabulary, model, lifetimes, uncertainty, followers, later, read_neighbours(folder))


def read_neighbours(folder: str) -> sparse.csr_matrix | None:
    if not (arrays := read_arrays(f"{folder}/neighbours.npz")):
        return None
    return sparse.csr_matrix(tuple(arrays.values()), (len(arrays["indptr"]) - 1,) * 2)


def embedding_tables(model: DualHeadModel) -> dict[str, tf.Variable]:
    # These names are the stored format, which leaves the classes free to change.
    return {
        "input_items": model.encoder.items.table,
        "input_contexts": model.encoder.contexts.table,
        "input_attributes": model.attributes.embedding.table,
        "input_gaps": model.encoder.gaps.table,
        "policy_items": model.policy.items.table,
        "policy_contexts": model.policy.contexts.table,
        "behaviour_items": model.behaviour.items.table,
        "behaviour_contexts": model.behaviour.contexts.table,
    }


def dense_weights(model: DualHeadModel) -> dict[str, tf.Variable]:
    cell = {f"cell_{position}": weight for position, weight in enumerate(model.encoder.cell.weights)}
    encoder = {"input_dislike": model.encoder.dislike, "input_gains": model.encoder.gains}
    return cell | encoder | {"follower_slopes": model.follower_slopes, "repeat": model.repeat}


def named_weights(model: DualHeadModel) -> dict[str, tf.Variable]:
    calibrated = {"ignoring": model.ignoring.effects, "sharpness": model.policy.sharpness}
    calibrated |= {"earlier_leaders": model.earlier_leaders, "rests": model.rests}
    calibrated |= {"usual_taste": model.attributes.usual, "attribute_shares": model.attributes.shares}
    calibrated["usual_sizes"] = model.encoder.usual_sizes
    return embedding_tables(model) | dense_weights(model) | calibrated
