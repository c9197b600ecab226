"""An evaluation as plain text."""

from ..results import Evaluation


def describe(evaluation: Evaluation) -> str:
    reward, estimate, evidence = evaluation.off_policy, evaluation.estimate, evaluation.evidence
    assert estimate and evidence, "only a verdict of an earlier release lacks them"
    later = evaluation.long_term
    lines = [
        f"Slates of {evaluation.k}, on {evaluation.impressions:,} impressions of {evaluation.users:,} users",
        *evaluation.notes,
        f"\nReward per slot, with 95% intervals ({reward.behaviour} propensities)",
        f"  {'If served next':<28}{estimate if reward.supported else 'unknown'}",
        *([f"  {'With what it leads to':<28}{later}"] if reward.supported and later else []),
        f"  {'Logging policy':<28}{evidence.logged}",
        f"  {evidence.share:.0%} of the model's slots rest on evidence."
        if reward.supported
        else "  These logs cannot support an estimate.",
        *(f"  {doubt}" for doubt in reward.doubts),
        *(f"  To narrow the interval: {advice}" for advice in evidence.advice[:1]),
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
