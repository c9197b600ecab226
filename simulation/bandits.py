"""The paper's two stateless simulations (section 6.1), with the product's softmax, loss and sampler."""

from dataclasses import dataclass

import numpy as np
import tensorflow as tf
from matplotlib.figure import Figure

from ..evaluation.report.charts import MODEL_COLOUR, new_figure
from ..evaluation.report.tables import markdown_table
from ..models.losses import policy_loss
from ..models.settings import LossSettings
from ..models.softmax import Softmax
from ..models.tracing import traced
from ..serving.export.slate import draw_slates

STEPS = 4000
BATCH = 256
LEARNING_RATE = 0.05


def learn(rewards: np.ndarray, behaviour: np.ndarray, loss: LossSettings, seed: int) -> np.ndarray:
    """The softmax policy that SGD reaches on actions drawn from `behaviour`."""
    draws = np.random.default_rng(seed).random((STEPS, BATCH))
    chances = tf.constant(np.tile(behaviour, (BATCH, 1)))
    log_beta, returns = tf.constant(np.log(behaviour), tf.float32), tf.constant(rewards, tf.float32)

    def step(logits: tf.Tensor, uniform: tf.Tensor) -> tf.Tensor:
        actions = draw_slates(chances, uniform, 1)[0][:, 0]
        with tf.GradientTape() as tape:
            tape.watch(logits)
            pi = Softmax(tf.ones([1, 1]), logits, None)
            log_pi = pi.log_probability(tf.zeros_like(actions), actions, tf.gather(logits[:, 0], actions))
            losses = policy_loss(log_pi, tf.gather(log_beta, actions), tf.gather(returns, actions), loss)
        return logits - LEARNING_RATE / BATCH * tf.convert_to_tensor(tape.gradient(losses, logits))

    logits = traced(lambda: tf.foldl(step, tf.constant(draws), tf.zeros([len(rewards), 1])))()
    return tf.nn.softmax(logits[:, 0]).numpy()


@dataclass
class BanditPolicies:
    skewed: dict[str, list[float]]
    """r(aᵢ) = i and β(aᵢ) = (11 − i)/55."""
    biased_limit: list[float]
    """r·β / Σ r·β, where the uncorrected policy should end."""
    two_good: dict[str, list[float]]
    """Rewards of 10, 9 and then 1, and a uniform β."""

    def table(self) -> str:
        rows = {
            "Skewed logs: r·β / Σ r·β": self.biased_limit,
            **{f"Skewed logs: {name}": policy for name, policy in self.skewed.items()},
            **{f"Two good items: {name}": policy for name, policy in self.two_good.items()},
        }
        body = [[name, *(f"{chance:.3f}" for chance in policy)] for name, policy in rows.items()]
        return markdown_table([["π of item", *map(str, range(1, 11))], *body])

    def plot(self) -> Figure:
        figure, panels = new_figure(9, 5, rows=2, columns=3)
        items = range(1, 11)
        titled = [(f"Skewed logs: {name}", policy) for name, policy in self.skewed.items()]
        titled += [(f"Two good items: {name}", policy) for name, policy in self.two_good.items()]
        for axes, (title, policy) in zip(panels, titled, strict=False):
            axes.bar(items, policy, color=MODEL_COLOUR)
            axes.set(ylim=(0, 1), xticks=items, xlabel="Item", ylabel="π")
            axes.set_title(title, fontsize=10)
        panels[0].plot(items, self.biased_limit, "k_", markersize=12, label="r·β / Σ r·β")
        panels[0].legend(frameon=False)
        panels[-1].set_visible(False)
        return figure


def paper_simulations(seed: int = 0) -> BanditPolicies:
    """The paper's simulations use no cap. The capped run shows what the default cap costs here."""
    standard = LossSettings(correction="standard", cap=None)
    rewards = np.arange(1.0, 11)
    behaviour = rewards[::-1] / 55
    skewed = {
        "uncorrected": LossSettings(correction="none"),
        "corrected": standard,
        "capped at e³": LossSettings(correction="standard"),
    }
    two_good = {"standard": standard, "top-2": LossSettings(k=2, cap=None)}
    two_rewards, uniform = np.array([10, 9] + [1] * 8), np.full(10, 0.1)
    return BanditPolicies(
        skewed={name: learn(rewards, behaviour, loss, seed).tolist() for name, loss in skewed.items()},
        biased_limit=(rewards * behaviour / (rewards @ behaviour)).tolist(),
        two_good={name: learn(two_rewards, uniform, loss, seed).tolist() for name, loss in two_good.items()},
    )
