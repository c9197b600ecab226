from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from scipy.special import softmax
from support import counted, random_checkpoint

from topk_reinforce.models.settings import LossSettings, TrainingSettings
from topk_reinforce.models.vocabulary import Vocabulary
from topk_reinforce.models.warm_up import divide_out_popularity, warm_up_epochs

COUNTS = np.array([900, 90, 9, 1])


def policy_after_dividing(rewards, cap):
    """From the uncorrected limit, π ∝ r·β."""
    checkpoint = random_checkpoint(items=4, scale=0, temperature=2.0, loss=LossSettings(cap=cap))
    items = counted(list("abcd"), COUNTS).set_column(2, "reward", pa.array(COUNTS * np.array(rewards, float)))
    checkpoint = replace(checkpoint, vocabulary=Vocabulary(items, {}))
    checkpoint.model.behaviour.start_from(COUNTS)
    checkpoint.model.policy.start_from(COUNTS * rewards)
    divide_out_popularity(checkpoint)
    return softmax(checkpoint.model.policy.vectors.numpy()[:, -1] / 2.0)


def test_dividing_out_popularity_leaves_the_reward():
    np.testing.assert_allclose(policy_after_dividing([1, 2, 3, 4], cap=None), [0.1, 0.2, 0.3, 0.4], rtol=1e-4)


def test_no_item_is_lifted_past_the_cap():
    # A uniform policy would give the last item a ratio of 250, which is ten times the cap.
    policy = policy_after_dividing([1, 2, 3, 4], cap=25)
    np.testing.assert_allclose(policy / policy[0], [1, 2, 3 * 0.9, 4 / 10], rtol=1e-4)


def test_logs_of_clicks_alone_keep_their_popularity():
    np.testing.assert_allclose(policy_after_dividing([1, 1, 1, 1], cap=None), COUNTS / 1000, rtol=1e-4)


@pytest.mark.parametrize(
    ("model", "epochs", "expected"),
    [
        ({}, 20, 3),
        ({}, 3, 1),
        ({}, 1, 0),
        ({"item_bias": False}, 20, 0),
        ({"loss": LossSettings(correction="none")}, 20, 0),
    ],
)
def test_the_warm_up_leaves_room_for_corrected_epochs(model, epochs, expected):
    assert warm_up_epochs(random_checkpoint(**model), TrainingSettings(epochs=epochs)) == expected
