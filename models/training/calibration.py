"""What is fitted to the trained scores, since SGD would get it wrong: ignoring, and π's scales."""

from collections.abc import Iterable

import numpy as np
import tensorflow as tf
from scipy import optimize
from scipy.special import softmax

from ..blocks import row_blocks
from ..critic import gain_losses
from ..data.batches import Batch, batch_spec
from ..layers.ignoring import directions, showings
from ..layers.windows import WINDOWS
from ..tracing import traced
from .learner import Learner

# A dry spell counts this much at least, or a user whom the logs say nothing of would get one page for ever.
LEAST_EFFECTS = np.array([-0.2, 0, 0, -0.2], np.float32)
ODDS_MIXES, SHARPNESSES = np.geomspace(1, 8, 13), np.geomspace(0.5, 64, 57)
STATES, CANDIDATES = 64, 1000


def ignoring_effects(learner: Learner, sample: Iterable[Batch]) -> np.ndarray:
    """By a regression on top of the critic's logits.

    An old recommender that knows the user shows them good items, so in its logs even an ignored one is a good
    sign. In our own slates that would only confirm itself. So the wider windows' directions take it up and
    are not served, no effect is served as positive, and the rest of the model never leans on one.
    """
    if not (critic := learner.policy.critic):
        return LEAST_EFFECTS

    def describe(batch: Batch) -> list[tf.Tensor]:
        scored = learner.score(batch)
        ignored, state = scored.states.past.ignored, scored.states.of_impression
        rows, is_within = (tf.gather(values, state) for values in showings(ignored))
        pushes = tf.gather(directions(ignored, learner.embed), state)
        logit = critic.terms(*scored[1:4], batch)[0]
        columns = [
            tf.linalg.matvec(pushes, learner.policy.tower.vectors(batch.items)),
            tf.linalg.matvec(is_within, tf.cast(rows == batch.items[:, None], tf.float32)),
            tf.math.log1p(tf.reduce_sum(is_within, axis=2)),
            tf.stack([logit, tf.ones_like(logit)], axis=1),
        ]
        return [tf.concat(columns, axis=1), logit, critic.log_seen(batch), batch.rewards > 0]

    batches = list(sample)
    found = map(traced(describe, [batch_spec(batches[0])]), batches)
    features, logits, log_seen, is_gain = (tf.concat(values, 0) for values in zip(*found, strict=True))

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        with tf.GradientTape() as tape:
            tape.watch(weights := tf.constant(values, tf.float32))
            losses = gain_losses(is_gain, logits + tf.linalg.matvec(features, weights), log_seen)
            total = (
                tf.reduce_sum(tf.cast(losses, tf.float64)) + tf.cast(tf.nn.l2_loss(weights), tf.float64) * 10
            )
        return float(total), tape.gradient(total, weights).numpy().astype(np.float64)

    weights = optimize.minimize(loss, np.zeros(features.shape[1]), jac=True, method="L-BFGS-B").x
    return np.minimum(weights[WINDOWS - 1 : 2 * WINDOWS], LEAST_EFFECTS)


def fit_policy_to_critic(learner: Learner, batch: Batch) -> None:
    """Sets the two scales at which the policy earns most by the critic, in some states of the batch.

    An index needs scores that are linear, and values are not, so `odds_mix` is that of the best top K.
    The sharpness then maximises the top-K objective, Σₐ (1 − (1 − π)^K) · value. Capped weights see only the
    gain of sharpening, so by their gradient the entropy would fall towards zero.
    """
    (policy, head), states = (
        (learner.policy, learner.network.policy),
        learner.network.states(batch, None, learner.embed),
    )
    critic, k = policy.critic, 1 if learner.loss.correction == "standard" else learner.loss.k
    assert critic
    # By page, so that a context which says nothing does not change the sample.
    pages = np.unique(np.stack([batch.record, batch.history_length], 1), axis=0, return_index=True)[1]
    some = tf.gather(states.of_impression, np.sort(pages)[:: len(pages) // STATES + 1])
    tastes = tf.gather(head.tastes(states.vectors, states.contexts), some)
    queries, best = tf.pad(tastes, [[0, 0], [0, 1]], constant_values=1.0), []
    for block in row_blocks(head.vectors.shape[0]):
        found = tf.math.top_k(queries @ tf.transpose(policy.vectors(block)), min(CANDIDATES, len(block)))
        best.append((found.values, block[found.indices]))
    scores, rows = map(np.hstack, zip(*best, strict=True))
    rows = np.take_along_axis(rows, np.argsort(-scores)[:, :CANDIDATES], axis=1).ravel()
    tastes, (vectors, biases) = tf.repeat(tastes, len(rows) // len(tastes), axis=0), policy.items(rows)
    match = tf.reduce_sum(tastes * vectors, axis=1)
    values = critic.values(critic.terms(tastes, match, biases, None), rows).numpy().reshape(len(queries), -1)

    def scores_at(odds_mix: float) -> np.ndarray:
        critic.odds_mix.assign(odds_mix)
        return np.sum(policy.compose(match[:, None], biases, rows), 1, np.float64).reshape(values.shape)

    scores = scores_at(
        max(ODDS_MIXES, key=lambda x: np.take_along_axis(values, np.argsort(-scores_at(x))[:, :k], 1).sum())
    )
    values = values.clip(min=0)  # A cost would pay the policy for wasting slots on repeats.
    head.sharpness.assign(
        min(SHARPNESSES, key=lambda x: (values * (1 - softmax(x * scores, axis=1)) ** k).sum())
    )
