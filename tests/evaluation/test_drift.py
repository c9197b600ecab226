from types import SimpleNamespace

import pytest

from topk_reinforce.evaluation.drift import find_drift
from topk_reinforce.evaluation.settings import DriftSettings
from topk_reinforce.models.data.corpus import Traffic


def traffic(impressions=1000, hours=1, rate=0.1, unknown=0):
    clicks = rate * impressions
    return Traffic(
        impressions=impressions, hours=hours, reward_sum=clicks, reward_squares=clicks, unknown_items=unknown
    )


@pytest.mark.parametrize(
    ("recent", "expected"),
    [
        (traffic(rate=0.11, unknown=100), None),
        (traffic(impressions=20, hours=0.02, rate=0.2), None),
        (traffic(rate=0), "The reward rate is 0 an impression, and was 0.1."),
        (traffic(rate=0.2), "The reward rate is 0.2 an impression, and was 0.1."),
        (traffic(hours=10), "The volume is 100.0 impressions an hour, and was 1,000.0."),
        (traffic(impressions=5000), "The volume is 5,000.0 impressions an hour, and was 1,000.0."),
        (
            traffic(unknown=500),
            "50% of the new impressions are of items that the model in service does not know.",
        ),
    ],
)
def test_a_change_is_flagged_if_it_is_large_and_no_accident(recent, expected):
    found = find_drift(traffic(24_000, hours=24), SimpleNamespace(recent=recent), DriftSettings())
    assert found == ([expected] if expected else [])
