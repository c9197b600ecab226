"""The gate's soundness checks. test_assessment.py has its comparisons."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from support import ingest_frame, log_frame, random_checkpoint

from topk_reinforce.evaluation.gate import Gate
from topk_reinforce.evaluation.holdout import sample_queries
from topk_reinforce.evaluation.report.page import render_report
from topk_reinforce.evaluation.settings import EvaluationSettings
from topk_reinforce.serving.export.exporter import Exporter
from topk_reinforce.serving.releases.blocking import block
from topk_reinforce.serving.releases.manifest import flavours_in
from topk_reinforce.serving.releases.registry import Registry
from topk_reinforce.serving.settings import ServingSettings


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    logs = log_frame(*[(f"u{n % 40}", f"i{n % 53}", n, n % 3 == 0) for n in range(400)])
    return ingest_frame(logs, tmp_path_factory.mktemp("gate") / "corpus")


@pytest.fixture(scope="module")
def collapsed(corpus, tmp_path_factory):
    folder, checkpoint = tmp_path_factory.mktemp("exports"), random_checkpoint(items=60, scale=0.1)
    checkpoint.model.policy.set_biases(-4.0 * np.arange(60)[::-1])
    serving = ServingSettings(k=4, candidates=10, allow_repeats=True)
    Exporter(checkpoint, sample_queries(checkpoint, corpus), serving).export(str(folder))
    return folder


@pytest.fixture
def exports(collapsed, tmp_path):
    return shutil.copytree(collapsed, tmp_path / "exports")


def judge(corpus, exports, breaks=(), **settings):
    gate = Gate(corpus, EvaluationSettings(**settings), 0.95)
    verdict = gate.judge(str(exports), str(exports / "serving"), breaks)
    return verdict, {check.name for check in verdict.checks if check.refuses}


def test_a_collapsed_model_is_refused(corpus, exports):
    verdict, failed = judge(corpus, exports)
    assert (verdict.blessed, failed) == (False, {"Not collapsed"})
    assert "on training data" in verdict.evaluation.notes[0]
    assert [sample.slate for sample in verdict.evaluation.samples] == [["i59", "i58", "i57", "i56"]] * 5
    page = render_report(verdict.evaluation, corpus.summary, verdict)
    assert page.index("Refused") < page.index("fill 100% of all slots") < page.index("Estimated reward")
    assert "cannot support an estimate" in page
    assert "would earn" not in page and "rest on evidence" not in page
    assert verdict.evaluation.spread.overlap == pytest.approx(1, abs=0.05) and "How personal" in page
    assert verdict.headline.endswith("of all slots.") and "has collapsed" in verdict.reasons[0]
    assert [check.name for check in verdict.checks].count("Not worse") == 1


def test_a_break_in_the_logs_is_named_with_its_override_which_lets_it_through(corpus, exports):
    verdict, failed = judge(corpus, exports, ["Rewards have stopped."])
    assert "Sound logs" in failed
    assert (
        verdict.reasons[0].startswith("Rewards have stopped.") and "data_checks=false" in verdict.reasons[0]
    )
    assert "Sound logs" not in judge(corpus, exports, ["Rewards have stopped."], data_checks=False)[1]


def test_an_index_of_other_embeddings_fails_but_the_gate_can_be_turned_off(corpus, exports):
    random_checkpoint(items=60, seed=1).save(str(exports / "scann/assets.extra/checkpoint"))
    verdict, failed = judge(corpus, exports, gate=False)
    assert "Index recall" in failed
    assert verdict.blessed


def test_a_model_that_is_not_finite_is_never_blessed(corpus, exports):
    random_checkpoint(items=60, scale=np.nan).save(str(exports / "scann/assets.extra/checkpoint"))
    verdict, failed = judge(corpus, exports, gate=False)
    assert (verdict.blessed, failed) == (False, {"Finite"})


def test_an_export_that_is_not_finite_is_refused_and_breaks_nothing(corpus, tmp_path):
    checkpoint = random_checkpoint(items=60, scale=np.nan)
    Exporter(checkpoint, sample_queries(random_checkpoint(items=60), corpus)).export(str(tmp_path))
    assert judge(corpus, tmp_path, gate=False)[1] == {"Finite"}


def test_a_model_that_does_not_load_is_refused_with_a_report(corpus, exports):
    (exports / "portable/saved_model.pb").write_bytes(b"cut off")
    verdict, failed = judge(corpus, exports)
    assert (verdict.blessed, failed) == (False, {"Loads"})
    assert "is damaged" in render_report(None, corpus.summary, verdict)


@pytest.mark.parametrize("cause", ["catalogue", "block"])
def test_both_models_are_judged_on_the_items_that_are_left(ingest, tmp_path, cause):
    """Three items in four go, and the best that is left would flatter a slate that was not filled again."""
    logs = log_frame(*[(n, f"i{n % 12}", n, n % 12 < 2) for n in range(2400)])
    corpus, checkpoint = ingest(logs, "split.holdout=0.5"), random_checkpoint(scale=0)
    checkpoint.model.policy.set_biases(-np.arange(12) / 2)
    gone = [f"i{item}" for item in range(12) if item not in (1, 7, 8)]
    exporter = Exporter(checkpoint, sample_queries(checkpoint, corpus), ServingSettings(k=2, k_greedy=1))
    exporter.export(str(tmp_path / "old"))
    registry = Registry(str(tmp_path / "new/serving"))
    version = registry.push(flavours_in(tmp_path / "old"))
    if cause == "block":
        block(registry, gone)
        shutil.copytree(tmp_path / "old", tmp_path / "new", dirs_exist_ok=True)
    else:
        replace(exporter, blocked=gone).export(str(tmp_path / "new"))
    verdict, failed = judge(corpus, tmp_path / "new")
    assert f"for version {version} in service" in verdict.checks[-1].detail
    assert not failed
    evaluation = verdict.evaluation
    assert evaluation.evidence.in_service.value == pytest.approx(evaluation.estimate.value, abs=1e-3)
    assert evaluation.estimate.value == pytest.approx(0.5, abs=0.05)
