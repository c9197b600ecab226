"""The estimate and the gate's comparisons, for models with no state, whose true reward is a sum."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import ingest_frame, random_checkpoint, with_counts

from topk_reinforce.evaluation.comparison import COST_OF_KEEPING, Measure, compare
from topk_reinforce.evaluation.estimation.assessment import Assessment, Contender
from topk_reinforce.evaluation.estimation.evidence import gather_evidence
from topk_reinforce.evaluation.estimation.off_policy import diagnose
from topk_reinforce.evaluation.holdout import Holdout
from topk_reinforce.evaluation.replay import SlatePolicy
from topk_reinforce.models.priors.lifetimes import Lifetimes
from topk_reinforce.serving.export.module import SlateModule
from topk_reinforce.serving.settings import ServingSettings

ITEMS, SHOWN, HOUR = 60, 30, 3_600_000
START, ATTENTION = 1_700_000_000_000, np.array([1, 0.6, 0.3])
# The logs show the first half of the catalogue, best first. The other half earns nothing.
APPEAL = np.append(np.linspace(0.6, 0.1, SHOWN), np.zeros(ITEMS - SHOWN))


def logs_of(folder, born=None, pages=6000, appeal=APPEAL):
    """With `born`, in hours, appeal halves every 20 hours. The logs last for 100."""
    random = np.random.default_rng(0)
    hours = random.uniform(0, 100, (pages, 1))
    ages = np.zeros((pages, SHOWN)) if born is None else hours - born[:SHOWN]
    items = np.sort(np.argsort(random.random(ages.shape) + (ages < 0))[:, :3])
    chances = appeal[items] * ATTENTION * 0.5 ** (np.take_along_axis(ages, items, 1) / 20)
    columns = {
        "user_id": np.arange(pages).repeat(3) // 4,
        "item_id": [f"i{item}" for item in items.ravel()],
        "timestamp": (START + hours * HOUR).astype(int).repeat(3),
        "reward": 1 * (random.random(items.shape) < chances).ravel(),
        "position": np.tile([1, 2, 3], pages),
        "propensity": (3 / (ages >= 0).sum(axis=1)).repeat(3),
        "tab": np.tile(["<home>", "search"], pages // 2).repeat(3),
    }
    roles = ["columns.position=position", "columns.propensity=propensity", "columns.context=tab"]
    corpus = ingest_frame(pd.DataFrame(columns), folder / "corpus", *roles)
    return Holdout.read(corpus, "train", 10**6), corpus.summary


def model(scores, born=None):
    checkpoint = random_checkpoint(items=ITEMS, scale=0)
    checkpoint.model.policy.set_biases(scores)
    checkpoint.model.behaviour.set_biases(np.where(APPEAL > 0, 0.0, -8.0))
    if born is not None:
        edges = START + np.arange(0, 101, 2) * HOUR
        checkpoint.lifetimes = Lifetimes(edges, (START + born * HOUR).astype(int), np.full(ITEMS, edges[-1]))
    module = SlateModule.exact(checkpoint, ServingSettings(k=8, candidates=20))
    return Contender(checkpoint, SlatePolicy.of_module(module, [], 8, allow_repeats=True))


def true_reward(scores, appeal=APPEAL):
    return (appeal[np.argsort(-scores)[:3]] * ATTENTION).mean()


@pytest.fixture(scope="module")
def steady(tmp_path_factory):
    return logs_of(tmp_path_factory.mktemp("steady"))


@pytest.fixture(scope="module")
def good():
    return model(APPEAL)


def failed(logs, candidate, incumbent=None):
    checks = compare(
        Assessment.of(logs[0], candidate, incumbent and incumbent.scorer(logs[0])), logs[1], incumbent and 1
    )
    return {check.name for check in checks if check.refuses}


def test_the_estimate_allows_for_position_where_the_weights_alone_do_not(steady, good):
    assessment, truth = Assessment.of(steady[0], good), true_reward(APPEAL)
    found, evidence = diagnose(assessment), gather_evidence(assessment)
    assert found.doubly_robust.value == pytest.approx(truth, rel=0.06) and found.supported
    assert found.doubly_robust.low < truth < found.doubly_robust.high < found.snips.low
    assert evidence.attention == pytest.approx({1: 1, 2: 0.6, 3: 0.3}, abs=0.07)
    assert (evidence.share, evidence.half_life_hours) == (pytest.approx(1), None)
    assert {"tab: <home>", "tab: search"} < {segment.name for segment in evidence.segments}


def test_the_estimate_is_for_the_age_that_items_will_have(tmp_path):
    # The best items came first, and did far better then than they will now.
    born = np.append(np.append(np.zeros(5), np.linspace(0, 70, SHOWN - 5)), np.zeros(ITEMS - SHOWN))
    at_the_end = APPEAL * 0.5 ** ((100 - born) / 20)
    holdout, _ = logs_of(tmp_path, born)
    for scores in (np.log(at_the_end + 1e-3), APPEAL):
        assessment = Assessment.of(holdout, model(scores, born))
        estimate, truth = assessment.values[0].estimate, true_reward(scores, at_the_end)
        assert 0.5 * truth < estimate.low < truth < estimate.high < 1.7 * truth
        assert gather_evidence(assessment).half_life_hours == pytest.approx(20, rel=0.2)


def test_slates_that_the_logs_never_show_do_not_get_the_logs_mean(steady, good):
    """It ranks the logged items well, so only the gap gives it away."""
    astray = model(np.where(APPEAL > 0, APPEAL, 1.0))
    assessment = Assessment.of(steady[0], astray)
    found = diagnose(assessment)
    assert (found.supported, found.doubly_robust.low, assessment.values[0].evidence) == (False, 0, 0)
    assert "nothing like 100%" in found.doubts[0]
    assert failed(steady, astray) == {"Matches the logs"}
    assert failed(steady, astray, good) == {"Matches the logs", "Not worse"}


def test_an_inverted_first_model_is_refused_on_two_kinds_of_evidence(steady):
    assert failed(steady, model(np.where(APPEAL > 0, -APPEAL, -1))) == {
        "Ranks the rewards",
        "Matches the logs",
    }


def test_a_model_that_beats_the_logs_must_still_match_the_one_in_service(steady, good):
    noisy = APPEAL + np.random.default_rng(0).normal(0, 0.01, ITEMS)
    assert failed(steady, model(noisy), good) == set()
    lesser = np.where(np.arange(ITEMS) < 6, 0.4, APPEAL)
    assert true_reward(lesser) < 0.85 * true_reward(APPEAL)
    assert failed(steady, model(lesser), good) == {"Not worse"}


def test_a_model_that_trails_the_logs_replaces_one_that_is_no_better(steady):
    weak = model(np.where(np.arange(ITEMS) < 22, APPEAL - 0.6, APPEAL))
    assert "Matches the logs" in failed(steady, weak)
    assert "Matches the logs" not in failed(steady, weak, weak)


def test_shipping_and_keeping_are_weighed_by_their_expected_losses():
    old, measure = np.full(41, 0.2), Measure("Reward", 0.1, COST_OF_KEEPING)
    unsure = old + np.append(0, np.tile([-0.01, 0.01], 20))
    assert "risks a loss of 12% for a gain of 12%" in measure.check("", unsure, old, "").detail
    assert Measure("Reward", 0.1, 0.3).check("", unsure, old, "").passed
    # A first model that looks a quarter better ships, though its interval allows a loss of over 30%.
    assert measure.check("", unsure + 0.05, old, "").passed
    assert not measure.check("", unsure + 0.05, old, "", flattery=0.05).passed
    assert [measure.check("", share * old, old, "").passed for share in (0.96, 0.94)] == [True, False]
    # Gains and costs that cancel leave no reward to take a share of.
    assert Measure("Reward", 1.0, COST_OF_KEEPING).check("", unsure - old, old - old, "").passed


def test_an_estimate_that_the_logs_cannot_support_never_passes_and_prediction_decides(steady, good):
    """The propensities are ten times too large."""
    holdout = replace(steady[0], logged_behaviour=10 * steady[0].logged_behaviour)
    checks = {check.name: check for check in compare(Assessment.of(holdout, good), steady[1], None)}
    estimate = checks["Matches the logs"]
    assert (estimate.passed, estimate.judged) == (False, False) and "Estimated" not in estimate.detail
    assert checks["Predicts the newest rows"].passed
    assert "Predicts the newest rows" in failed((holdout, steady[1]), model(1.0 * (APPEAL > 0)))


def test_a_model_of_items_newer_than_the_logs_is_judged_by_how_it_predicts(steady, good):
    """As in news: the logs of a model that is going stale show nothing like a fresh one's slates."""

    def fresh(scores):
        candidate = model(np.where(APPEAL > 0, scores, 1.0), born=np.where(APPEAL > 0, 0, 99))
        counts = {f"i{item}": int(item < SHOWN) for item in range(ITEMS)}
        return candidate._replace(checkpoint=with_counts(candidate.checkpoint, counts))

    assert failed(steady, fresh(APPEAL), good) == set()
    assert failed(steady, fresh(np.random.default_rng(0).permutation(APPEAL)), good) == {
        "Predicts the newest rows"
    }


def test_a_sound_model_ships_on_thin_logs_and_an_inverted_one_does_not(tmp_path, good):
    thin, noisy = logs_of(tmp_path, pages=160), APPEAL + np.random.default_rng(0).normal(0, 0.03, ITEMS)
    assert failed(thin, good) == failed(thin, model(noisy), good) == set()
    assert failed(thin, model(np.where(APPEAL > 0, -APPEAL, -1)))


def test_agreeing_with_the_order_of_the_page_is_not_taken_for_knowledge(tmp_path, good):
    """The model ranks the items as the pages do, but they all have the same appeal."""
    holdout, _ = logs_of(tmp_path, appeal=np.full(ITEMS, 0.4))
    assessment = Assessment.of(holdout, good)
    assert assessment.concordance(assessment.scorers[0])[0] == pytest.approx(0.5, abs=0.02)
