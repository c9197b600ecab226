"""Two log files in turn, beside a cold run on both.

python benchmarks/warm_start.py FIRST SECOND [KEY=VALUE...] 2> benchmark.log
"""

import sys
import tempfile
from pathlib import Path

from topk_reinforce.evaluation.results import VERDICT, Verdict
from topk_reinforce.models.training.loop import TrainingLog
from topk_reinforce.pipeline import load_settings, run_local
from topk_reinforce.steps.train import TRAINING_LOG


def main(first: str, second: str, *overrides: str) -> None:
    settings = load_settings(overrides=overrides)
    print("| Run | Steps | To the best epoch | Validation | Test NDCG | Test reward, estimated | Items |")
    print("|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as folder:
        runs = {
            "first file": ([first], "warm"),
            "warm": ([first, second], "warm"),
            "cold": ([first, second], "cold"),
        }
        for name, (logs, workdir) in runs.items():
            result = run_local(logs, f"{folder}/{workdir}", settings)
            assert result.pushed and result.report and result.warm_started == (name == "warm"), result
            log = TrainingLog.read(f"{result.tensorboard}/{TRAINING_LOG}")
            test = Verdict.read(str(Path(result.report).with_name(VERDICT))).evaluation
            assert test
            cells = [
                name,
                log.steps,
                log.steps * log.best_epoch // len(log.epochs),
                f"{log.epochs[log.best_epoch - 1]['validation']:.4f}",
                f"{test.ranking.ndcg:.4f}",
                test.off_policy.doubly_robust,
                result.items,
            ]
            print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
