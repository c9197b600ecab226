"""Whole requests to both exports of the model that `whole` trained, with and without filters."""

import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.dataset as ds
from harness import COMPARISON, DATA, ITEMS, save
from synthetic import ITEMS_A_TOPIC
from whole import SIZES, workdir_of

from topk_reinforce.evaluation.benchmark.indexes import brute_force
from topk_reinforce.models.data.filters import ItemFilters
from topk_reinforce.serving.client.wire import encode_example
from topk_reinforce.serving.export.candidates import QueryEncoder
from topk_reinforce.serving.export.exporter import Exporter
from topk_reinforce.serving.export.request import default_request
from topk_reinforce.serving.indexes.tuning import GroundTruth
from topk_reinforce.serving.releases.loading import ServedModel
from topk_reinforce.serving.releases.manifest import FLAVOURS, flavours_in
from topk_reinforce.serving.releases.registry import Registry

# isort: split
import tensorflow as tf

USERS, ROUNDS = 300, 10
# A column has this many values: at random, or by the topics that users' tastes follow.
COLUMNS = {"half": 2, "topic_half": 2, "tenth": 10, "percent": 100, "topic_percent": 100, "rare": 10_000}
FILTERS = {
    "None": [],
    "Half": ["half"],
    "Half, by topic": ["topic_half"],
    "10%": ["tenth"],
    "1%": ["percent"],
    "1%, by topic": ["topic_percent"],
    "0.01%": ["rare"],
    "Half and 10%": ["half", "tenth"],
}


def histories(items: int) -> list[list[str]]:
    """The 50 events of each of the first users."""
    rows = {size: rows for rows, size in SIZES}[items]
    events = ds.dataset(DATA / f"logs-{rows}", format="csv").to_table(filter=ds.field("user_id") < USERS)
    return [list(map(str, seen)) for _, seen in events.to_pandas().groupby("user_id").item_id]


def columns_of(ids: list[str]) -> dict[str, np.ndarray]:
    random, topics = np.random.default_rng(0), np.array(ids, int) % (len(ids) // ITEMS_A_TOPIC)
    return {
        name: topics % values if name.startswith("topic") else random.integers(values, size=len(ids))
        for name, values in COLUMNS.items()
    }


def with_filters(items: int) -> Path:
    """A workdir in which the trained model has been exported again, with a filter for each column."""
    if not workdir_of(items).exists():
        sys.exit("Run the part `whole` first: it trains the model.")
    served, workdir = ServedModel.load(str(workdir_of(items))), DATA / f"filtered-{items}"
    exporter, terms, codes = Exporter.of(served, served.folder), [], []
    for name, values in columns_of(exporter.checkpoint.vocabulary.item_ids).items():
        codes.append(values + len(terms))
        terms += [f"{name}={value}" for value in range(COLUMNS[name])]
    rows = np.tile(np.arange(len(codes[0]), dtype=np.int32), len(codes))
    filters = ItemFilters(list(COLUMNS), terms, rows, np.concatenate(codes).astype(np.int32))
    shutil.rmtree(workdir, ignore_errors=True)
    with tempfile.TemporaryDirectory(dir=DATA) as exports:
        replace(exporter, filters=filters).export(exports)
        Registry(f"{workdir}/serving").push(flavours_in(exports))
    return workdir


def mean_seconds(works: dict[object, Callable[[int], object]]) -> dict[object, float]:
    """Of each work for each user. They take turns, so that a slow spell of the machine falls on all."""
    totals = dict.fromkeys(works, 0.0)
    for users in [range(5), *np.array_split(range(USERS), ROUNDS)]:
        for name, work in works.items():
            started = time.perf_counter()
            for user in users:
                work(user)
            totals[name] += (time.perf_counter() - started) / USERS * (not isinstance(users, range))
    return totals


def main() -> None:
    workdir, users = with_filters(ITEMS), histories(ITEMS)
    models = {flavour: ServedModel.load(f"{workdir}/serving/{flavour}") for flavour in FLAVOURS}
    checkpoint, top = models["scann"].load_checkpoint(), models["scann"].manifest.serving.candidates
    ids, vectors = np.array(checkpoint.vocabulary.item_ids), checkpoint.model.policy.vectors.numpy()
    queries, columns = (
        QueryEncoder(checkpoint)(default_request(tf.constant(users), 0, False)).vectors,
        columns_of(ids),
    )

    def ask(flavour: str, names: list[str], **features: list[Any]) -> Callable[[int], dict[str, tf.Tensor]]:
        signature, require = models[flavour].module.signatures["examples"], [f"{name}=0" for name in names]
        rows = [tf.constant([encode_example({"history": x, "require": require, **features})]) for x in users]
        return lambda user: signature(examples=rows[user])

    def recall(flavour: str, names: list[str]) -> float:
        (rows,) = np.nonzero(np.all([np.ones(len(ids)), *(columns[name] == 0 for name in names)], axis=0))
        best = ids[rows[GroundTruth(vectors[rows], queries.numpy(), top).best]]
        answer = ask(flavour, names, k=[top], temperature=[0.0], allow_repeats=[1])
        return np.mean([np.isin(best[x], answer(x)["items"].numpy().astype(str)) for x in range(USERS)])

    (brute,) = brute_force(GroundTruth(vectors, queries[:1].numpy(), top)).searches.values()
    plain, inputs = models["scann"].module.signatures["serving_default"], [tf.constant([x]) for x in users]
    works = {
        (flavour, label): ask(flavour, names) for flavour in FLAVOURS for label, names in FILTERS.items()
    }
    # With 100 topics the best items share few, so the cap binds, and the search must go on.
    caps = {"At most 2 of a random tenth": "tenth", "At most 2 of a topic": "topic_percent"}
    works |= {
        (x, label): ask(x, [], require=[f"count({y})<=2"]) for x in FLAVOURS for label, y in caps.items()
    }
    works["empty"] = ask("scann", [], history=[])
    seconds = mean_seconds(
        works | {"plain": lambda x: plain(history=inputs[x]), "brute": lambda x: brute(queries[x : x + 1])}
    )
    whole = [
        [
            work,
            f"{1 / ours:,.0f}/s",
            f"{1 / seconds['brute']:,.0f}/s",
            f"{seconds['brute'] / ours:.1f}× as fast",
        ]
        for work, ours in {
            "`serving_default`, ScaNN": seconds["plain"],
            "`examples`, ScaNN": seconds["scann", "None"],
            "`examples`, ScaNN, with no history": seconds["empty"],
            "`examples`, portable": seconds["portable", "None"],
        }.items()
    ]
    table = [["Items that match", *(f"{x} {y}" for x in ("Portable", "ScaNN") for y in ("recall", "time"))]]
    for label, names in FILTERS.items():
        cells = [(recall(x, names), seconds[x, label] / seconds[x, "None"]) for x in FLAVOURS]
        table.append([label, *(text for found, ratio in cells for text in (f"{found:.3f}", f"{ratio:.1f}×"))])
    for label in caps:
        ratios = (f"{seconds[x, label] / seconds[x, 'None']:.1f}×" for x in FLAVOURS)
        table.append([label, *(text for ratio in ratios for text in ("", ratio))])
    save("filters", [COMPARISON, *whole], table)


if __name__ == "__main__":
    main()
