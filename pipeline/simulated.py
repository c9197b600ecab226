"""The product itself, as a contender in the simulated loop: runs, served versions, slate logs and clicks."""

import itertools
import tempfile
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import tensorflow as tf

from ..common.errors import InputError
from ..common.progress import report_progress, report_step
from ..models.data.vocabulary import Vocabulary
from ..serving.export.request import default_request
from ..serving.releases.manifest import CHECKPOINT
from ..serving.server.servable import Servable
from ..serving.server.slate_log import SlateLog
from ..simulation.loop import Contender, History, Loop, Oracle, Rival, Round, Traffic
from ..simulation.loop_findings import BEST, OURS, RIVAL, LoopFindings
from ..steps.workdir import Workdir
from .config import settings_from
from .runners.local import RunResult, run_local

MEAN_CLICK_DELAY_MS = 20_000


def run_loop(loops: Mapping[str, Loop], seeds: Sequence[int], scratch: str) -> LoopFindings:
    found = LoopFindings()
    for (world, loop), seed in itertools.product(loops.items(), seeds):
        traffic, product = Traffic(loop, seed), Product(loop, seed, Path(tempfile.mkdtemp(dir=scratch)))
        contenders: dict[str, Contender] = {OURS: product, RIVAL: Rival(loop, seed), BEST: Oracle(traffic)}
        for name, contender in contenders.items():
            rounds: list[Round] = []
            for each in traffic.rounds(contender):
                rounds.append(each)
                news = (
                    f"{world}, round {len(rounds)}: {name} earned {each.lift:.2f} times the old recommender"
                )
                report_step("simulate")
                report_progress(news, len(rounds) / loop.rounds)
            found.rounds.setdefault(world, {}).setdefault(name, []).append(rounds)
        ends = [result.kind if result.pushed else "refused" for result in product.results]
        found.runs.setdefault(world, []).append(ends)
    return found


class Product:
    """Its settings describe the service, and tune nothing."""

    def __init__(self, loop: Loop, seed: int, folder: Path, gate: bool = True) -> None:
        self._folder, self._loop, self._random = folder, loop, np.random.default_rng(seed)
        choices = {
            "columns.position": "position",
            "feedback.path": str(folder / "clicks"),
            "catalogue.path": str(folder / "catalogue.parquet") if loop.catalogue else None,
            "window.days": loop.window_days,
            "serving.k": loop.service.slots,
            "serving.allow_repeats": loop.repeats,
            "evaluation.gate": gate,
        }
        self._settings, self._log = settings_from(choices), SlateLog(folder / "logs")
        (folder / "clicks").mkdir()
        self._clicks: list[tuple[str, str, int]] = []
        self.results: list[RunResult] = []

    def retrain(self, old_logs: pd.DataFrame, catalogue: pd.DataFrame | None) -> None:
        folder, day = self._folder, len(self.results)
        if len(old_logs):
            old_logs.to_parquet(folder / "logs" / f"old-{day}.parquet", index=False)
        if self._clicks:
            clicks = pd.DataFrame(self._clicks, columns=["request_id", "item_id", "timestamp"])
            clicks.to_csv(folder / "clicks" / f"{day}.csv", index=False)
            self._clicks = []
        if catalogue is not None:
            catalogue.reset_index().to_parquet(folder / "catalogue.parquet")
        self.results.append(run_local([folder / "logs"], folder / "work", self._settings))
        registry = Workdir(str(folder / "work")).registry
        if (version := registry.in_service) is None:
            raise InputError(f"The gate refused the first model. {' '.join(self.results[-1].reasons)}")
        self._servable = Servable(registry.path(version, "portable"), version)
        vocabulary = Vocabulary.load(f"{registry.path(version)}/{CHECKPOINT}/vocabulary")
        self.items = vocabulary.item_ids

    def serve(self, users: np.ndarray, times: np.ndarray, histories: list[History], k: int) -> np.ndarray:
        shape = len(histories), max(1, *map(len, histories))
        items, moments = np.full(shape, "", object), np.zeros(shape, np.int64)
        for row, history in enumerate(histories):
            for place, event in enumerate(history):
                items[row, place], moments[row, place] = event
        request = default_request(tf.constant(items), 0, self._loop.repeats)._replace(
            history_times=tf.constant(moments), seed=tf.constant(self._random.integers(2**62, size=shape[0]))
        )
        inputs = {
            name: tf.make_tensor_proto(each.numpy()) for name, each in request.signature_inputs().items()
        }
        outputs = self._servable.predict("recommend", inputs)
        self._pages = [(f"{user}@{time}", time) for user, time in zip(users, times, strict=True)]
        for row, (request_id, time) in enumerate(self._pages):
            slate = {name: values[row : row + 1] for name, values in outputs.items()}
            now = datetime(1970, 1, 1) + timedelta(milliseconds=int(time))
            self._log.record(request_id, self._servable.version, slate, [users[row]], now)
        self._slates = outputs["items"].astype(str).astype(object)
        return self._slates

    def observe(self, rewards: np.ndarray) -> None:
        for page, slot in zip(*np.nonzero(rewards), strict=True):
            request_id, time = self._pages[page]
            delay = int(self._random.exponential(MEAN_CLICK_DELAY_MS))
            self._clicks.append((request_id, self._slates[page, slot], time + delay))
