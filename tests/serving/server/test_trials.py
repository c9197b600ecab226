"""A second model on a share of the users, through a real server."""

import collections
import itertools
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from typer.testing import CliRunner

import topk_reinforce as topk
from topk_reinforce.pipeline.cli.app import app
from topk_reinforce.pipeline.runners.up_to_date import nothing_new
from topk_reinforce.serving.releases.manifest import flavours_in
from topk_reinforce.serving.releases.registry import Registry
from topk_reinforce.serving.releases.trials import Trial

USERS = [f"u{number}" for number in range(40)]


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


@pytest.fixture
def work(exports, tmp_path):
    """With a model in service, and another in `other` beside it."""
    for name in ("work", "other"):
        Registry(f"{tmp_path}/{name}/serving").push(
            flavours_in(shutil.copytree(exports, tmp_path / f"to-{name}"))
        )
    return tmp_path / "work"


def start(work, share=0.5):
    run("trial", "start", work, work.with_name("other"), "--share", share, "--delay", 0)
    return Trial.of(f"{work}/serving")


def test_under_load_no_request_fails_and_no_user_changes_arm(work, start_server):
    server, done = start_server(work, work / "slates"), threading.Event()
    seen, latest = collections.defaultdict(list), {}

    def keep_asking(users):
        for user in itertools.takewhile(lambda _: not done.is_set(), itertools.cycle(users)):
            answer = server.post("recommend", {"user": user, "history": [], "k": 12})
            assert answer.status == 200, answer.content
            seen[user].append(answer.content["version"])
            latest[user] = answer.content["version"], {x["item"] for x in answer.content["items"]}

    def wait_for_all(holds):
        server.wait_until(
            lambda: any(x.done() for x in asking) or all(x in latest and holds(x, *latest[x]) for x in USERS)
        )

    with ThreadPoolExecutor(4) as pool:
        asking = [pool.submit(keep_asking, USERS[first::4]) for first in range(4)]
        try:
            wait_for_all(lambda *_: True)
            trial = start(work)
            tried = set(filter(trial.has, USERS))
            wait_for_all(lambda user, version, _: (version == trial.candidate) == (user in tried))
            run("block", work, "b")
            wait_for_all(lambda _, __, items: "b" not in items)
            run("trial", "end", work, "--keep", "candidate")
            promoted = Trial.of(f"{work}/serving").promoted
            wait_for_all(lambda _, version, items: version == promoted and "b" not in items)
        finally:
            done.set()
        for each in asking:
            each.result()
    # The draw follows the version's number, which is the time, so the share is checked on many more.
    assert 0 < len(tried) < len(USERS) and 4750 < sum(trial.has(f"u{n}") for n in range(10_000)) < 5250
    for user, versions in seen.items():
        expected = [trial.control, *[trial.candidate] * (user in tried), promoted]
        assert [version for version, _ in itertools.groupby(versions)] == expected


def test_the_client_and_the_server_draw_the_same_users(work, start_server):
    trial = start(work)
    server = start_server(work, work / "slates")
    expected = [trial.candidate if trial.has(user) else trial.control for user in USERS]
    own = {"trial": work, "slate_log": work / "own"}
    for options in ({}, own):
        with topk.Client(server.grpc_address, **options) as client:
            assert [x.version for x in client.recommend([[]] * len(USERS), users=USERS)] == expected
            assert client.recommend([[]])[0].version == trial.control
    for folder in ("slates", "own"):
        logged = pd.concat(map(pd.read_csv, work.glob(f"{folder}/slates-*")))
        assert logged.groupby("user_id").model_version.first()[USERS].tolist() == expected

    with topk.Client(server.grpc_address, **own) as client:
        assert f"{trial.control} stays" in run("trial", "end", work, "--keep", "control")
        server.wait_until(lambda: server.get("/v1/models/topk-trial").status == 404)
        assert {x.version for x in client.recommend([[]] * len(USERS), users=USERS)} == {trial.control}


def test_nothing_replaces_an_arm(work, exports):
    trial = start(work)
    assert "topk trial end" in nothing_new([], topk.Settings(), str(work))
    assert trial.describe() in run("status", work)
    for change in (lambda: start(work), lambda: run("rollback", work)):
        with pytest.raises(topk.InputError, match="topk trial end"):
            change()
    with pytest.raises(topk.InputError, match="topk trial end"):
        topk.Recommender(work).save(work, progress=False)
    assert Registry(f"{work}/serving").numbers == {trial.control}


def test_each_trial_draws_its_share_of_the_users_afresh():
    users = list(map(str, range(5000)))
    first, second = (set(filter(Trial(1, number, 0.2, 0).has, users)) for number in (2, 3))
    assert len(first) == pytest.approx(1000, abs=90) and len(first & second) == pytest.approx(200, abs=45)
    assert not any(map(Trial(1, 2, 0.2, time.time() + 60).has, users))


def test_a_trial_that_cannot_start_or_end_says_why(work):
    for arguments, advice in {
        ("start", work): "no refused model",
        ("start", work, work, "--share", 10): "between 0 and 1",
        ("start", work, work / "nowhere"): "nowhere",
        ("end", work, "--keep", "control"): "No trial",
    }.items():
        with pytest.raises(topk.InputError, match=advice):
            run("trial", *arguments)
