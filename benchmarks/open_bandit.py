"""Compares our estimators with Open Bandit Pipeline's, on the uniform policy's click rate.

python benchmarks/open_bandit.py THOMPSON.csv RANDOM.csv

It needs `obp`, whose pins clash with TFX's; docs/results.md says how to set up an environment for it.
"""

import sys

import numpy as np
import pandas as pd
from obp import ope

from topk_reinforce.evaluation import estimators


def main(thompson_path: str, random_path: str) -> None:
    logs = pd.read_csv(thompson_path)
    clicks, items = logs.click.to_numpy(float), logs.item_id.to_numpy()
    rows, catalogue, positions = len(logs), items.max() + 1, logs.position.nunique()
    users = np.arange(rows)  # These logs have no user ids.
    weights = estimators.importance_weights(np.full(rows, 1 / catalogue), logs.propensity_score.to_numpy())
    cap = np.sqrt(rows)

    # Both doubly robust estimators get our reward model, with each item as a band of its own.
    def predict(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return estimators.predict_by_band(users, clicks, items, np.tile(shares, (rows, 1)))

    every_prediction = np.stack([predict(only_item)[1] for only_item in np.eye(catalogue)], axis=1)
    feedback = {
        "reward": clicks,
        "action": items,
        "position": logs.position.to_numpy() - logs.position.min(),
        "pscore": logs.propensity_score.to_numpy(),
        "action_dist": np.full((rows, catalogue, positions), 1 / catalogue),
        "estimated_rewards_by_reg_model": every_prediction[..., None].repeat(positions, axis=2),
    }
    uniform = np.full(catalogue, 1 / catalogue)
    pairs = {
        "IPS": (estimators.ips(users, weights, clicks), ope.InverseProbabilityWeighting()),
        "Capped IPS": (estimators.ips(users, weights, clicks, cap), ope.InverseProbabilityWeighting(cap)),
        "Self-normalised IPS": (
            estimators.self_normalised_ips(users, weights, clicks),
            ope.SelfNormalizedInverseProbabilityWeighting(),
        ),
        "Doubly robust": (
            estimators.doubly_robust(users, weights, clicks, *predict(uniform)),
            ope.DoublyRobust(),
        ),
    }
    print("| | Ours | obp | Difference | Our 95% interval |\n|---|---|---|---|---|")
    for name, (ours, theirs) in pairs.items():
        value = theirs.estimate_policy_value(**feedback)
        low, high = np.quantile(ours.resampled(), [0.025, 0.975])
        print(
            f"| {name} | {ours.value:.6f} | {value:.6f} | {abs(ours.value - value):.0e} "
            f"| {low:.4f} to {high:.4f} |"
        )
    print(f"\nThe uniform policy's own log has a click rate of {pd.read_csv(random_path).click.mean():.4f}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
