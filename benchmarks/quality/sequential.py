"""Where order and consequences matter: our visits, two simulators by others, and Amazon's reviews."""

import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from contenders import History, Ranker
from session_model import SessionModel
from tasks import COLUMNS, Task, ndcg

from topk_reinforce.simulation.click_model import DAY_MS
from topk_reinforce.simulation.production import START_MS
from topk_reinforce.simulation.visits import PAGE_MS, Visits, VisitWorld

LOGGED_USERS, MEASURED_USERS = 1500, 200
VIDEOS, CANDIDATES, SLATE = 200, 10, 3


def visits(dials: Visits, seed: int, rivals: bool = True) -> Task:
    """Clicks in one more visit. The session model looks ahead or not, whichever scores better."""
    world = VisitWorld(dials, seed)
    landmarks = {"Old recommender": world.old_value()}
    if rivals:
        model = SessionModel(world.logs)
        landmarks |= {
            "Session model": max(world.play(model), world.play(model.looking_ahead())),
            "Informed": world.informed_value(),
        }
    return Task(
        world.logs,
        lambda rank: world.play(lambda histories, time, k: rank(histories, k, time_ms=time)),
        landmarks,
        has_slates=True,
    )


def amazon(path: Path, seed: int) -> Task:
    """NDCG@10 of each user's last item, over all unseen ones. Training sees neither it nor the one before."""
    lines = [line.split() for line in path.read_text().splitlines()]
    histories = [[(item, START_MS + n * DAY_MS, 1) for n, item in enumerate(items)] for _, *items in lines]
    rows = [(line[0], *event) for line, events in zip(lines, histories, strict=True) for event in events[:-2]]
    known, wanted = [events[:-1] for events in histories], [{line[-1]} for line in lines]
    return Task(pd.DataFrame(rows, columns=COLUMNS), lambda rank: ndcg(rank(known, 10), wanted))


def recsim(seed: int) -> Task:
    """Minutes watched in a session of `interest_evolution`: three of ten random videos, from random logs."""
    for name in ("gin.tf", "recsim.simulator.runner_lib"):  # They need TensorFlow 1, and we do not need them.
        sys.modules.setdefault(name, types.ModuleType(name))
    from recsim import choice_model
    from recsim.environments import interest_evolution as evolution

    sampler = evolution.UtilityModelVideoSampler(seed=seed)
    videos = [sampler.sample_document() for _ in range(VIDEOS)]

    def sessions(
        first: int, count: int, choose: Callable[[list[History], int, np.ndarray], Any]
    ) -> list[History]:
        np.random.seed(first % 2**32)  # RecSim draws its clicks from the global generator.
        random, histories = np.random.default_rng(first), [[] for _ in range(count)]
        kind = choice_model.MultinomialProportionalChoiceModel
        users = [evolution.IEvUserModel(SLATE, kind, seed=first + n) for n in range(count)]
        time = START_MS
        while present := [n for n, user in enumerate(users) if not user.is_terminal()]:
            offered = random.random((len(present), VIDEOS)).argsort(axis=1)[:, :CANDIDATES]
            for n, slate in zip(present, choose([histories[n] for n in present], time, offered), strict=True):
                responses = users[n].simulate_response(shown := [videos[video] for video in slate])
                users[n].update_state(shown, responses)
                histories[n] += [(str(v), time, r.watch_time) for v, r in zip(slate, responses, strict=True)]
            time += PAGE_MS
        return histories

    def minutes(scores: Callable[[list[History], int], np.ndarray]) -> float:
        def choose(histories: list[History], time: int, offered: np.ndarray) -> np.ndarray:
            values = np.take_along_axis(
                np.broadcast_to(scores(histories, time), (len(offered), VIDEOS)), offered, 1
            )
            return np.take_along_axis(offered, np.argsort(-values, axis=1)[:, :SLATE], axis=1)

        return _mean_reward(sessions(10_000 * seed + LOGGED_USERS, MEASURED_USERS, choose))

    def score(rank: Ranker) -> float:
        return minutes(
            lambda seen, time: -rank(seen, VIDEOS, time_ms=time, repeats=True).astype(int).argsort(1)
        )

    logged = sessions(10_000 * seed, LOGGED_USERS, lambda _, __, offered: offered[:, :SLATE])
    logs = _frame(logged, seed)
    later = logs.reward[::-1].groupby(logs.user_id).cumsum() - logs.reward
    surplus = (later - later.groupby(logs.groupby("user_id").cumcount() // SLATE).transform("mean"))[
        logs.reward > 0
    ]
    rival = surplus.groupby(logs.item_id.astype(int)).mean().reindex(range(VIDEOS), fill_value=0).to_numpy()
    landmarks = {
        "Old recommender": _mean_reward(logged),
        "Later reward, less the usual": minutes(lambda *_: rival),
        "Informed": minutes(lambda *_: np.array([video.quality for video in videos])),
    }
    return Task(logs, score, landmarks)


def sardine(repeats: bool, seed: int) -> Task:
    """Clicks in 100 steps of `SingleItem-BoredInf`. Half of the logged steps are its greedy oracle's."""
    import gymnasium
    import sardine  # noqa: F401  It registers the environments.

    def episodes(first: int, count: int, choose: Callable[[list[History], int], Any]) -> list[History]:
        worlds = [gymnasium.make("sardine/SingleItem-BoredInf-v0").unwrapped for _ in range(count)]
        histories: list[History] = [[] for _ in worlds]
        for n, world in enumerate(worlds):
            world.reset(seed=first + n)
        for time in range(START_MS, START_MS + 100 * PAGE_MS, PAGE_MS):
            for world, history, item in zip(worlds, histories, choose(histories, time), strict=True):
                _, reward, *_, about = world.step(np.array([int(item)]))
                history.append((str(about["slate"][0]), time, reward))
        return histories

    random = np.random.default_rng(seed)
    logged = episodes(  # −1 asks for the oracle's item.
        10_000 * seed, LOGGED_USERS, lambda seen, _: random.integers(-1000, 1000, len(seen)).clip(min=-1)
    )

    def score(rank: Ranker) -> float:
        played = episodes(
            10_000 * seed + LOGGED_USERS,
            MEASURED_USERS,
            lambda h, t: rank(h, 1, time_ms=t, repeats=repeats)[:, 0],
        )
        return _mean_reward(played)

    return Task(_frame(logged, seed), score, {"Old recommender": _mean_reward(logged)}, has_slates=True)


def _frame(histories: list[History], seed: int) -> pd.DataFrame:
    """Each user comes at a time of their own, within a week."""
    delays = np.random.default_rng(seed).integers(7 * DAY_MS, size=len(histories))
    rows = [(str(n), item, time + delays[n], r) for n, each in enumerate(histories) for item, time, r in each]
    return pd.DataFrame(rows, columns=COLUMNS)


def _mean_reward(histories: list[History]) -> float:
    return sum(reward for history in histories for *_, reward in history) / len(histories)
