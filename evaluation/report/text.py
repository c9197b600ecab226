"""An evaluation as plain text."""

from ..results import Evaluation


def describe(evaluation: Evaluation) -> str:
    reward = evaluation.off_policy
    lines = [
        f"Slates of {evaluation.k}, on {evaluation.impressions:,} impressions of {evaluation.users:,} users",
        *evaluation.notes,
        f"\nReward per slot, with 95% intervals ({reward.behaviour} propensities)",
        *([] if reward.supported else ["  These logs cannot support an estimate."]),
        *(f"  {doubt}" for doubt in reward.doubts),
        *(f"  {name:<28}{estimate}" for name, estimate in reward.estimates().items()),
        f"  {'Logging policy':<28}{reward.logged_reward}",
        f"  {'Effective sample size':<28}{reward.effective_sample_size:,.0f}",
        f"\n{'Agreement with the logs':<30}{'model':<9}most popular",
    ]
    for key, name in evaluation.ranking.names(evaluation.k).items():
        ours, popular = getattr(evaluation.ranking, key), getattr(evaluation.popularity_baseline, key)
        lines.append(f"  {name:<28}{ours:<9.4f}{popular:.4f}")
    if beta := evaluation.calibration:
        lines.append(
            f"\nBehaviour model: calibration error {beta.error:.1%}; log loss {beta.log_loss:.3f}, "
            f"against {beta.popularity_log_loss:.3f} for item counts"
        )
    return "\n".join(lines)
