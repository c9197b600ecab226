"""The names that later releases must keep, and the two that are for a model of the user's own."""

import importlib
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf
import tf_keras as keras

import topk_reinforce as topk
from topk_reinforce.models.data.batches import History
from topk_reinforce.models.layers.cfn import CFN
from topk_reinforce.models.layers.windows import Past

PUBLIC = {
    "": "CFNCell Client Event InputError Recommendation Recommender Report Settings TrainingDivergedError "
    "compare fit load_settings top_k_off_policy_loss",
    ".components": "Evaluator Indexer Pusher Trainer TrajectoryGen",
    ".pipeline": "InputError RunResult Settings TrainingDivergedError create_pipeline "
    "load_settings run_local",
    ".serving": "Client Event Recommendation Recommender",
}


WITHOUT_TFX = """
import sys
sys.modules["tfx"] = None
from topk_reinforce.pipeline import run_local
from topk_reinforce.pipeline.cli import main
for statement in ("components import Trainer", "pipeline import create_pipeline"):
    try:
        exec(f"from topk_reinforce.{statement}")
    except ImportError as error:
        print(error)
main()
"""


def test_without_the_extra_a_component_and_kubeflow_say_what_to_install():
    command = [sys.executable, "-c", WITHOUT_TFX, "kubeflow", "compile", "logs"]
    finished = subprocess.run(command, capture_output=True, text=True)
    assert finished.stdout.count("need the extra [tfx]") == 2
    assert finished.returncode == 2 and finished.stderr.startswith(
        "Error: The TFX components and Kubeflow need"
    )


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.tfx] * (name in (".components", ".pipeline"))) for name in PUBLIC],
)
def test_public_names_resolve_and_are_documented(name):
    module = importlib.import_module(f"topk_reinforce{name}")
    page = Path(__file__).parents[1].joinpath("docs/api.md").read_text()
    assert module.__all__ == PUBLIC[name].split()
    for public in module.__all__:
        assert getattr(module, public).__name__ == public and f"`{public}" in page


def test_the_loss_has_the_papers_gradient_and_gives_beta_none():
    log_pi, log_beta = tf.Variable(np.log([0.1, 0.5])), tf.Variable(np.log([0.2, 0.01]))
    with tf.GradientTape() as tape:
        loss = topk.top_k_off_policy_loss(log_pi, log_beta, [2, 1], k=3)
    of_pi, of_beta = tape.gradient(loss, [log_pi, log_beta])
    np.testing.assert_allclose(of_pi, [-0.5 * 3 * 0.9**2 * 2, -math.exp(3) * 3 * 0.5**2])
    assert of_beta is None
    with pytest.raises(topk.InputError, match="k must be"):
        topk.top_k_off_policy_loss(log_pi, log_beta, [2, 1], k=0)


def test_the_cell_runs_in_a_keras_model_as_it_does_in_ours_and_is_saved_with_it(tmp_path):
    ours, cell = CFN(4), topk.CFNCell(4)
    inputs = np.random.default_rng(0).normal(size=(2, 6, 4)).astype(np.float32)
    cell.build([4])
    cell.set_weights(ours.get_weights())
    history = History(
        tf.zeros([2, 6], "int32"), tf.zeros([2, 6], "int64"), tf.zeros([2, 6, 0]), tf.ones([2, 6])
    )
    past = Past.of(history, np.int32([0, 1]).repeat(6), np.tile(np.int32(range(1, 7)), 2), np.zeros(12, int))
    states = ours.states(inputs.reshape(12, 4), past).numpy().reshape(inputs.shape)
    np.testing.assert_allclose(keras.layers.RNN(cell, return_sequences=True)(inputs), states, atol=1e-6)

    embedding = keras.layers.Embedding(9, 3, mask_zero=True)
    model = keras.Sequential([embedding, keras.layers.RNN(topk.CFNCell(5))])
    state = model(tf.constant([[1, 2]]))
    model.save(tmp_path / "model.keras")
    np.testing.assert_allclose(
        keras.models.load_model(tmp_path / "model.keras")(tf.constant([[1, 2, 0]])), state
    )
