"""Estimates a uniform policy's click rate from Thompson sampling's logs, beside the rate that it really had.

python benchmarks/open_bandit.py THOMPSON.csv RANDOM.csv 2> benchmark.log
"""

import sys
import tempfile

import pandas as pd

from topk_reinforce.evaluation.estimation.assessment import Assessment, Contender
from topk_reinforce.evaluation.estimation.off_policy import diagnose
from topk_reinforce.evaluation.holdout import Holdout
from topk_reinforce.evaluation.replay import SlatePolicy
from topk_reinforce.ingest.job import ingest_locally
from topk_reinforce.models.training.loop import new_model
from topk_reinforce.pipeline import load_settings
from topk_reinforce.serving.export.module import SlateModule

CHOICES = ["columns.reward=click", "columns.position=position", "columns.propensity=propensity_score"]


def main(thompson_path: str, random_path: str) -> None:
    logs = pd.read_csv(thompson_path)
    slots = logs.position.nunique()
    settings = load_settings(
        overrides=[*CHOICES, "split.holdout=0", f"serving.k={slots}", "serving.k_greedy=0"]
    )
    with tempfile.TemporaryDirectory() as folder:
        # These logs have no user ids, and a propensity is for one position: each row is a page of its own.
        logs.assign(user_id=logs.index).to_parquet(f"{folder}/logs.parquet")
        corpus = ingest_locally([f"{folder}/logs.parquet"], settings, folder)
        checkpoint, holdout = (
            new_model(corpus, settings.model, settings.loss, 0),
            Holdout.read(corpus, "train", len(logs)),
        )
    assert holdout
    # Equal scores, all sampled, are the uniform policy.
    checkpoint.model.policy.vectors.assign(0 * checkpoint.model.policy.vectors)
    policy = SlatePolicy.of_module(SlateModule.exact(checkpoint, settings.serving), [], slots, False)
    found = diagnose(Assessment.of(holdout, Contender(checkpoint, policy)))
    for name, estimate in {"Headline": found.doubly_robust, **found.estimates()}.items():
        print(f"{name}: {estimate}")
    print(f"The uniform policy's own log has a click rate of {pd.read_csv(random_path).click.mean():.4f}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
