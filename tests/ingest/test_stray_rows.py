"""No single row may decide how a model is trained."""

import numpy as np
import pytest
from support import log_frame

from topk_reinforce.models.priors.popularity import offsets_in_service

START = 1_700_000_000


def clicks(rewards):
    return log_frame(
        *[(n, f"i{n % 3 + 3 * (n >= 1500)}", START + 200 * n, each) for n, each in enumerate(rewards)]
    )


@pytest.mark.parametrize("stray", [2, 0, -1e9, 1e9])
def test_a_stray_reward_changes_neither_the_mode_nor_the_scale_of_returns(ingest, stray):
    summary = ingest(clicks([stray] + [1] * 1999)).summary
    assert summary.reward_variation == 0
    assert summary.splits["train"].positive_return == pytest.approx(2000, abs=2)


def test_the_mode_changes_by_degrees(ingest):
    summaries = (ingest(clicks([0] * ignored + [1] * (100 - ignored))).summary for ignored in (2, 11, 20, 99))
    assert [summary.reward_variation for summary in summaries] == pytest.approx([0, 0.5, 1, 1])


def test_a_row_dated_years_ahead_does_not_hide_the_trend(ingest):
    logs = clicks([1] * 2000)
    logs.loc[0, "timestamp"] += 10**8
    vocabulary = ingest(logs).vocabulary
    offsets = dict(zip(vocabulary.item_ids, offsets_in_service(vocabulary, has_features=False), strict=True))
    assert np.exp(offsets["i4"] - offsets["i1"]) > 1.1
