"""Training at a million items, beside a stock Keras model and beside its own matrix products."""

import itertools
import statistics
import time
from collections.abc import Callable
from pathlib import Path

from harness import COMPARISON, DATA, ITEMS, save
from synthetic import EVENTS_A_USER, write_logs

from topk_reinforce.ingest.job import ingest_locally
from topk_reinforce.ingest.settings import IngestSettings, SplitSettings
from topk_reinforce.models.data.batches import Batch, training_batches
from topk_reinforce.models.data.corpus import Corpus
from topk_reinforce.models.data.return_scale import ReturnScale
from topk_reinforce.models.data.vocabulary import Lookup
from topk_reinforce.models.priors.counted import Priors
from topk_reinforce.models.settings import LossSettings, ModelSettings, TrainingSettings
from topk_reinforce.models.tracing import traced
from topk_reinforce.models.training.learner import Learner
from topk_reinforce.models.training.loop import new_model
from topk_reinforce.models.training.optimizer import Optimizer

# isort: split
import tensorflow as tf
import tf_keras as keras

EVENTS, WIDTH, NEGATIVES = 128 * EVENTS_A_USER, 64, 2048
ROUNDS, STEPS_A_ROUND = 25, 5
Step = Callable[[], object]


def measure(data: Path, items: int) -> dict[str, float]:
    """Seconds a step: the median of rounds in which the contenders take turns."""
    large, small = (_corpus(data, size) for size in (items, 10_000))
    steps = {"ours": _ours(large), "small": _ours(small), "keras": _keras(large), "products": _products()}
    seconds: dict[str, list[float]] = {name: [] for name in steps}
    for _, (name, step) in itertools.product(range(ROUNDS + 1), steps.items()):
        started = time.perf_counter()
        for _ in range(STEPS_A_ROUND):
            step()
        seconds[name].append((time.perf_counter() - started) / STEPS_A_ROUND)
    return {name: statistics.median(rounds[1:]) for name, rounds in seconds.items()}


def _corpus(data: Path, items: int) -> Corpus:
    """Every event is rewarded, so that each has a state of its own and nothing can be skipped."""
    logs = write_logs(data / f"graded-{items}", max(5 * items, 1_000_000), items, all_rewarded=True)
    corpus = Corpus(str(data / f"graded-corpus-{items}"))
    if not Path(corpus.summary_path).exists():
        ingest_locally([str(logs)], IngestSettings(split=SplitSettings(holdout=0)), corpus.folder)
    return corpus


def _fed(train_step: Callable[[Batch], tf.Tensor], corpus: Corpus, lookup: Lookup) -> Step:
    """Both models get the product's input pipeline."""
    scale = ReturnScale.of(corpus.summary.splits["train"], LossSettings().return_knee)
    batches, _ = training_batches(corpus, lookup, EVENTS, scale, seed=0, share=(0, 1))
    step, stream = traced(train_step, [batches.element_spec]), iter(batches.repeat())
    return lambda: float(step(next(stream)))


def _ours(corpus: Corpus) -> Step:
    checkpoint = new_model(corpus, ModelSettings(dimensions=WIDTH), LossSettings(negatives=NEGATIVES), seed=0)
    settings = TrainingSettings()
    priors = Priors.count(corpus, checkpoint)
    model = Learner(checkpoint, corpus.summary, priors, weight_decay=settings.weight_decay)
    assert model.policy.critic, "the benchmark must pay for the critic"
    optimizer = Optimizer(model.tables, model.dense, settings, WIDTH)
    return _fed(
        lambda batch: tf.add_n(list(model.train_step(batch, optimizer).values())), corpus, checkpoint.lookup
    )


def _keras(corpus: Corpus) -> Step:
    items = len(corpus.vocabulary.items)
    embedding, gru = keras.layers.Embedding(items, WIDTH), keras.layers.GRU(WIDTH, return_sequences=True)
    gru(embedding(tf.zeros([1, 1], tf.int32)))
    heads = [
        (tf.Variable(tf.random.normal([items, WIDTH], 0, 0.01)), tf.Variable(tf.zeros(items))) for _ in "πβ"
    ]
    variables = [*embedding.weights, *gru.weights, *itertools.chain(*heads)]
    optimizer = keras.optimizers.legacy.Adagrad(0.1)

    def train_step(batch: Batch) -> tf.Tensor:
        labels = tf.cast(batch.items, tf.int64)[:, None]
        negatives = tf.random.log_uniform_candidate_sampler(labels, 1, NEGATIVES, True, items)
        is_reaction = batch.history.rewards != 0
        history = tf.ragged.boolean_mask(
            batch.history.items, is_reaction & (batch.history.items >= 0)
        ).to_tensor()
        lengths = tf.pad(tf.cumsum(tf.cast(is_reaction, tf.int32), axis=1), [[0, 0], [1, 0]])
        lengths = tf.gather_nd(lengths, tf.stack([batch.record, batch.history_length], axis=1))
        with tf.GradientTape() as tape:
            states = tf.pad(gru(embedding(history)), [[0, 0], [1, 0], [0, 0]])
            states = tf.gather_nd(states, tf.stack([batch.record, lengths], axis=1))
            policy, behaviour = (
                tf.nn.sampled_softmax_loss(*head, labels, inputs, NEGATIVES, items, sampled_values=negatives)
                for head, inputs in zip(heads, (states, tf.stop_gradient(states)), strict=True)
            )
            weights = tf.stop_gradient(tf.exp(tf.minimum(behaviour - policy, 3.0)) * batch.returns)
            loss = tf.reduce_mean(weights * policy + behaviour)
        optimizer.apply_gradients(zip(tape.gradient(loss, variables), variables, strict=True))
        return loss

    return _fed(train_step, corpus, Lookup(corpus.vocabulary))


def _products() -> Step:
    """Two heads' logits, two gradients of their vectors, and one of the states."""
    states = tf.random.normal([EVENTS, WIDTH])
    heads = [tf.random.normal([NEGATIVES, WIDTH]) for _ in "πβ"]

    @traced
    def products(states: tf.Tensor, heads: list[tf.Tensor]) -> list[tf.Tensor]:
        logits = [tf.matmul(states, vectors, transpose_b=True) for vectors in heads]
        return [logits[0] @ heads[0], *(tf.matmul(states, each, transpose_a=True) for each in logits)]

    return lambda: products(states, heads)


def main() -> None:
    ms = {name: 1000 * seconds for name, seconds in measure(DATA, ITEMS).items()}
    ours = f"{ms['ours']:.0f} ms"
    rows = [
        ["A step, against Keras", ours, f"{ms['keras']:.0f} ms", f"{ms['keras'] / ms['ours']:.1f}× as fast"],
        *(
            [f"A step, against {what}", ours, f"{ms[name]:.0f} ms", f"{ms['ours'] / ms[name]:.2f}× the time"]
            for name, what in {"products": "its large products", "small": "itself at 10,000 items"}.items()
        ),
    ]
    save("training", [COMPARISON, *rows])


if __name__ == "__main__":
    main()
