"""What users' attributes are worth to new users, and what those of pure noise cost."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from session_model import SessionModel

import topk_reinforce as topk
from topk_reinforce.simulation.visits import Impressions, Visits, VisitWorld

NEW_USERS = 500


def of_attributes(dials: Visits, first_seed: int, seed: int) -> dict[str, float]:
    world, random = VisitWorld(replace(dials, groups=8), first_seed + seed), np.random.default_rng(seed)
    groups = np.append(world.group, new_groups := np.arange(NEW_USERS) % 8)
    users = pd.DataFrame({"user_id": np.arange(len(groups)), "group": groups}).assign(
        age=random.uniform(10, 90, len(groups)),
        colour=random.choice(list("abcdefgh"), len(groups)),
        town=[f"t{town}" for town in random.integers(len(groups) // 25, size=len(groups))],
    )
    rival = SessionModel(world.logs, world.group)
    found = {
        "New users: best without the group": world.first_page(
            world.best_first_pages(False)[new_groups], new_groups
        ),
        "New users: best with the group": world.first_page(
            world.best_first_pages(True)[new_groups], new_groups
        ),
        "New users: session model with the group": world.first_page(
            rival([[]] * NEW_USERS, world.end_ms, dials.slots, new_groups), new_groups
        ),
    }
    noise, settings = ["age", "colour", "town"], {"columns.position": "position", "seed": seed}
    for name, columns in {
        "none": [],
        "the group": ["group"],
        "noise": noise,
        "both": ["group", *noise],
    }.items():
        table = users[["user_id", *columns]]
        model = topk.fit(world.logs, settings, users=table if columns else None, progress=False)
        rows = table.drop(columns="user_id").to_dict("records") or [{}] * len(users)

        slates = partial(_slates, model, rows)
        pages = slates([[]] * NEW_USERS, world.end_ms, dials.slots, range(dials.users, len(users)))
        found[f"New users: ours with {name}"] = world.first_page(pages, new_groups)
        found[f"Known users: ours with {name}"] = world.play(slates, knows_users=True)
    return found


def _slates(
    model: topk.Recommender,
    rows: list[dict],
    histories: list[Impressions],
    time: int,
    k: int,
    users: Iterable[int],
) -> np.ndarray:
    events = [[topk.Event(item, when, None, reward) for item, when, reward in x] for x in histories]
    made = model.recommend(events, k=k, greedy=True, time_ms=time, attributes=[rows[user] for user in users])
    return np.array([[place.item for place in slate] for slate in made])
