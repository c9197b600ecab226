"""The alternatives that see only clicks. Each yields a ranker for every setting or epoch."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from contenders import Ranker, histories_of, ranker_of
from scipy import sparse
from tasks import DAY_MS

# isort: split
import tensorflow as tf
import tf_keras as keras

ALS_GRID = [(8, 16, 48), (1.0, 10.0, 50.0), (1.0, 8.0)]  # factors, regularisation, confidence
WIDTH, BLOCKS, HEADS, DROPOUT, LENGTH = 64, 2, 2, 0.2, 50
EPOCHS, EPOCHS_BETWEEN_SCORES, EVENTS_A_BATCH = 24, 3, 1024


def popularity(logs: pd.DataFrame, seed: int) -> Iterator[Ranker]:
    """Over all the logs, and over their last day."""
    for since in (0, logs.timestamp.max() - DAY_MS):
        earned = (logs.reward * (logs.timestamp >= since)).groupby(logs.item_id).sum()
        yield ranker_of(
            earned.index, lambda rows, earned=earned: np.tile(earned.to_numpy(float), (len(rows), 1))
        )


def als(logs: pd.DataFrame, seed: int) -> Iterator[Ranker]:
    """From `implicit`, with the reward as confidence. A user's factors are solved from the history."""
    from implicit.cpu.als import AlternatingLeastSquares  # Of the `bench` extra.

    rewarded = logs[logs.reward > 0]
    (users, _), (columns, items) = pd.factorize(rewarded.user_id), pd.factorize(rewarded.item_id)
    matrix = sparse.csr_matrix((rewarded.reward.to_numpy("f4"), (users, columns)))
    worth, earned = (
        np.bincount(columns, rewarded.reward) / np.bincount(columns),
        np.bincount(columns, rewarded.reward),
    )
    for factors, regularisation, confidence in itertools.product(*ALS_GRID):
        model = AlternatingLeastSquares(factors, regularisation, confidence, iterations=10, random_state=seed)
        model.fit(matrix, show_progress=False)

        def scores(rows: list[list[int]], model: AlternatingLeastSquares = model) -> np.ndarray:
            seen, owners = (
                np.concatenate(rows).astype(int),
                np.repeat(np.arange(len(rows)), list(map(len, rows))),
            )
            given = sparse.csr_matrix((worth[seen].astype("f4"), (owners, seen)), (len(rows), len(items)))
            # A user with no history gets what earned most.
            return model.recalculate_user(np.arange(len(rows)), given) @ model.item_factors.T + 1e-9 * earned

        yield ranker_of(items, scores)


class SASRec(keras.Model):
    """Kang and McAuley (2018), with a full softmax. Row 0 pads, and row 1 starts every sequence."""

    def __init__(self, items: int) -> None:
        super().__init__()
        layers, small = keras.layers, keras.initializers.RandomNormal(stddev=0.02)
        self.table = self.add_weight("table", [items + 2, WIDTH], initializer=small)
        self.positions = self.add_weight("positions", [LENGTH + 1, WIDTH], initializer=small)
        self.dropout, self.norms = (
            layers.Dropout(DROPOUT),
            [layers.LayerNormalization() for _ in range(2 * BLOCKS + 1)],
        )
        self.attentions = [layers.MultiHeadAttention(HEADS, WIDTH // HEADS) for _ in range(BLOCKS)]
        self.forwards = [
            keras.Sequential([layers.Dense(WIDTH, "relu"), layers.Dense(WIDTH)]) for _ in range(BLOCKS)
        ]

    def call(self, rows: tf.Tensor, places: tf.Tensor, training: bool = False) -> tf.Tensor:
        """The logits of the next item at each of `places`."""
        states = tf.gather(self.table, rows) * WIDTH**0.5 + self.positions[: tf.shape(rows)[1]]
        states = self.dropout(states, training)
        for block, (attention, forward) in enumerate(zip(self.attentions, self.forwards, strict=True)):
            normed = self.norms[2 * block](states)
            states += self.dropout(attention(normed, normed, use_causal_mask=True), training)
            states += self.dropout(forward(self.norms[2 * block + 1](states)), training)
        return tf.matmul(tf.gather_nd(self.norms[-1](states), places), self.table[2:], transpose_b=True)


def sasrec(logs: pd.DataFrame, seed: int) -> Iterator[Ranker]:
    """It trains on every click, with long histories cut into pieces."""
    keras.utils.set_random_seed(seed)
    items = pd.Index(logs.item_id[logs.reward > 0].unique())
    sequences = [
        items.get_indexer([item for item, *_ in events])
        for events in histories_of(logs[logs.reward != 0]).values()
    ]
    pieces = [each[max(end - LENGTH, 0) : end] for each in sequences for end in range(len(each), 0, -LENGTH)]
    model, optimizer, random = (
        SASRec(len(items)),
        keras.optimizers.legacy.Adam(0.002),
        np.random.default_rng(seed),
    )
    matrix = tf.TensorSpec([None, None], tf.int32)

    @tf.function(input_signature=[matrix], autograph=False)
    def step(rows: tf.Tensor) -> None:
        places = tf.where(rows[:, 1:] > 0)
        with tf.GradientTape() as tape:
            logits = model(rows[:, :-1], places, training=True)
            labels = tf.gather_nd(rows[:, 1:], places) - 2
            loss = tf.reduce_mean(tf.nn.sparse_softmax_cross_entropy_with_logits(labels, logits))
        optimizer.minimize(loss, model.trainable_variables, tape=tape)

    predict = tf.function(
        model, input_signature=[matrix, tf.TensorSpec([None, 2], tf.int32)], autograph=False
    )

    def scores(rows: list[list[int]]) -> np.ndarray:
        recent = [each[1 - LENGTH :] for each in rows]
        return predict(_padded(recent), np.array(list(enumerate(map(len, recent))), np.int32)).numpy()

    for epoch in range(1, EPOCHS + 1):
        # Pieces of like length go together, so that little is spent on padding.
        lengths = np.array(list(map(len, pieces)))
        order = np.argsort(lengths * random.uniform(1, 1.5, len(pieces)))
        batch_of = lengths[order].cumsum() // EVENTS_A_BATCH
        for batch in random.permutation(np.unique(batch_of)):
            step(_padded([pieces[piece] for piece in order[batch_of == batch]]))
        if epoch % EPOCHS_BETWEEN_SCORES == 0:
            yield ranker_of(items, scores)


def _padded(sequences: Sequence[Sequence[int]]) -> np.ndarray:
    rows = np.zeros((len(sequences), 1 + max(map(len, sequences))), np.int32)
    for row, sequence in zip(rows, sequences, strict=True):
        row[: 1 + len(sequence)] = [1, *np.add(sequence, 2)]
    return rows
