"""Asks TF Serving or `topk serve` for slates over gRPC, whose replies name the version that made them."""

import json
import math
import os
import random
import re
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import grpc
import numpy as np

from ...common import storage
from ...common.errors import InputError
from ...common.messages import PredictResponse
from ..arguments import (
    Attributes,
    Context,
    Histories,
    Ids,
    Options,
    Recommendation,
    Requirements,
    Seed,
    attributes_of,
    histories_of,
    ids_of,
)
from ..histories.memory import EXPIRE_DAYS, Memory, checked_id, checked_time
from ..histories.profile import Page, Profile
from ..limits import reason_in
from ..releases.trials import TRIAL_MODEL_NAME, TrialWatcher
from ..server.log_files import utc
from ..server.slate_log import Asked, SlateLog, slate_id
from .examples import checked_example, requests_of
from .wire import encode_request

PREDICT = "/tensorflow.serving.PredictionService/Predict"
# TF Serving refuses more rows than its batches hold, and deploy/batching.config has this size.
ROWS_AT_ONCE, BYTES_AT_ONCE = 64, 3 << 20
FIRST_PAUSE_SECONDS, MAX_RETRIES = 0.05, 10
# Short enough to leave room for the number of a request within a call.
VALID_REQUEST_ID = re.compile(r"[!-~]{1,180}")
CHANNEL_OPTIONS = [
    ("grpc.enable_http_proxy", 0),
    ("grpc.max_receive_message_length", 64 << 20),
    # By default a channel waits a second, and up to two minutes, before it tries a server again.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
]


class _UnknownModelError(InputError):
    pass


class Slate(list[Recommendation]):
    """A list, which also has the `request_id` to log reactions under, and the `version` that answered."""

    def __init__(self, places: Iterable[Recommendation], request_id: str, version: int) -> None:
        super().__init__(places)
        self.request_id, self.version = request_id, version


class Client:
    """`Recommender.recommend`, answered by a server. Threads may share one.

    Args:
      address: The host and gRPC port, such as "127.0.0.1:8500".
      timeout: The seconds that one call of `recommend` may take, with all its retries.
      retries: How often to ask again while the server is unreachable or overloaded.
      slate_log: A folder in which to log each slate, as `topk serve --slate-log` does.
      model: The server's name for the model.
      credentials: For TLS, from `grpc.ssl_channel_credentials`.
      events: A folder in which to keep histories, slates and reactions, as `topk serve --events` does.
      store: The URL of Valkey or Redis, for the histories. By default they lie in `events`.
      expire_days: The store forgets a user who has been away this long.
      trial: The workdir that is being served. In its trials, each user's request goes to their arm.
    """

    def __init__(
        self,
        address: str = "127.0.0.1:8500",
        *,
        timeout: float = 2.0,
        retries: int = 3,
        slate_log: str | os.PathLike[str] | None = None,
        model: str = "topk",
        credentials: grpc.ChannelCredentials | None = None,
        events: str | os.PathLike[str] | None = None,
        store: str | None = None,
        expire_days: float = EXPIRE_DAYS,
        trial: str | os.PathLike[str] | None = None,
    ) -> None:
        if not address or address.startswith(("http://", "https://")):
            raise InputError(
                f"Give the server's gRPC host and port, such as 127.0.0.1:8500, not {address!r}."
            )
        if not (0 < timeout < math.inf and 0 <= retries <= MAX_RETRIES):
            raise InputError(
                f"timeout must be a positive number of seconds, and retries from 0 to {MAX_RETRIES}."
            )
        self._address, self._timeout, self._retries, self._model = address, timeout, retries, model
        if (store and not events) or (events and slate_log):
            raise InputError(
                "events is the folder of both the slates and the reactions. Give it with store, and "
                "without slate_log."
            )
        self._memory = None if events is None else Memory(Path(events).expanduser(), store, expire_days)
        self._log = SlateLog(Path(slate_log).expanduser()) if slate_log is not None else None
        self._log = self._memory.slates if self._memory else self._log
        if trial is not None and not storage.exists(serving := f"{storage.absolute(trial)}/serving"):
            raise InputError(f"{trial} has no serving folder. Name the workdir that is being served.")
        self._trials = None if trial is None else TrialWatcher(serving)
        self._channel = (
            grpc.secure_channel(address, credentials, CHANNEL_OPTIONS)
            if credentials
            else grpc.insecure_channel(address, CHANNEL_OPTIONS)
        )
        self._predict = self._channel.unary_unary(PREDICT, response_deserializer=PredictResponse.FromString)

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._channel.close()

    def recommend(
        self,
        histories: Histories | None = None,
        *,
        k: int | None = None,
        greedy: bool = False,
        include_seen: bool | None = None,
        context: Context | None = None,
        exclude: Ids = (),
        seed: Seed = None,
        require: Requirements = (),
        include: Ids | None = None,
        time_ms: object = None,
        attributes: Attributes = None,
        at_most: Mapping[str, int] | None = None,
        users: Ids | None = None,
        request_id: object = None,
    ) -> list[Slate]:
        """As `Recommender.recommend`. The slate log takes `users`, one for each history, and `request_id`.

        With `events`, the users' ids are enough.

        Raises InputError if the request is at fault, TimeoutError at the deadline, and else ConnectionError.
        """
        deadline = time.monotonic() + self._timeout
        page = ids_of([request_id], "request_id")[0] or uuid.uuid4().hex
        if not VALID_REQUEST_ID.fullmatch(page):
            raise InputError("request_id must be at most 180 printable ASCII characters, with no space.")
        user_ids = None if users is None else [checked_id(x, "A user's id") for x in ids_of(users, "users")]
        if histories is None and (user_ids is None or not self._memory):
            raise InputError("Give histories, or give users to a Client that has events.")
        events = None if histories is None else histories_of(histories)
        names = [""] * len(events or ()) if user_ids is None else user_ids
        if events is not None and len(names) != len(events):
            raise InputError("Give users as a list, with one id for each history.")
        options = Options.of(
            k, greedy, include_seen, context, exclude, seed, require, include, time_ms, at_most
        )
        now, given = checked_time(time_ms if self._memory else None), attributes_of(attributes, len(names))
        profiles = [self._memory.profile(name) if self._memory else Profile() for name in names]
        for profile, pairs in zip(profiles, given, strict=True):
            profile.update_attributes(pairs)
        if events is None:
            # Only the server knows the model's contexts, and it would refuse any other.
            events, options = [x.history(options.context) for x in profiles], options._replace(time_ms=now)
        examples = list(map(checked_example, requests_of(events, options, [x.attributes for x in profiles])))
        trial, answers = self._trials.latest() if self._trials else None, []
        trial = trial if trial and trial.needs_candidate else None
        for is_tried, rows in _requests(examples, [bool(trial and trial.has(name)) for name in names]):
            name, owners = f"{page}+{rows[0]}" if rows[0] else page, [names[row] for row in rows]
            model = TRIAL_MODEL_NAME if is_tried else self._model
            asking = [examples[row] for row in rows], name, owners, deadline
            try:
                versions, outputs = self._ask(model, *asking)
            except _UnknownModelError:
                if not is_tried:
                    raise
                # The server has not loaded the candidate yet, or has seen the trial end.
                is_tried, (versions, outputs) = False, self._ask(self._model, *asking)
            if trial and versions[0] < (trial.promoted or math.inf):  # A takedown makes no new arm.
                versions = [trial.candidate if is_tried else trial.control] * len(rows)
            answers.append((name, versions, outputs, owners, rows))
        by_row = dict[int, Slate]()
        # Only now, since slates that the caller never gets are never shown.
        for name, versions, outputs, owners, rows in answers:
            by_row.update(zip(rows, _slates(name, versions, outputs), strict=True))
            if self._log:
                asked = [Asked(options.context, profiles[row].attributes) for row in rows]
                self._log.record(name, versions, outputs, owners, utc(now) if self._memory else None, asked)
        slates = [by_row[row] for row in range(len(names))]
        if self._memory:
            for user, slate, pairs in zip(names, slates, given, strict=True):
                self._memory.show(
                    user, Page(now, slate.request_id, options.context, {x.item: {} for x in slate}), pairs
                )
        return slates

    def record(self, events: Iterable[Mapping[str, Any]]) -> None:
        """Takes reactions as `POST /v1/events` does, and returns once they are durable.

        If it raises an OSError, such as ConnectionError, send them again.
        """
        if not self._memory:
            raise InputError("This Client keeps no events. Give it a folder for them, as events=.")
        self._memory.react(events)

    def _ask(
        self, model: str, examples: Sequence[bytes], request_id: str, users: list[str], deadline: float
    ) -> tuple[list[int], dict[str, np.ndarray]]:
        request, metadata = encode_request(model, examples), [("x-request-id", request_id)]
        if any(users) and not self._log:
            metadata.append(("x-user-ids", json.dumps(users)))
        attempt = 0
        while True:
            try:
                response = self._predict(request, timeout=deadline - time.monotonic(), metadata=metadata)
                outputs = {x.key: _array(x.value) for x in response.outputs}
                versions = outputs.get("versions", [response.model_spec.version.value] * len(examples))
                return list(map(int, versions)), outputs
            except grpc.RpcError as error:
                pause = FIRST_PAUSE_SECONDS * 2**attempt * random.uniform(0.75, 1.25)
                may_pass = error.code() == grpc.StatusCode.UNAVAILABLE and attempt < self._retries
                if not may_pass or time.monotonic() + pause >= deadline:
                    raise self._explained(error) from None
            time.sleep(pause)
            attempt += 1

    def _explained(self, error: grpc.RpcError) -> Exception:
        code, details = error.code(), error.details() or ""
        if code == grpc.StatusCode.DEADLINE_EXCEEDED:
            return TimeoutError(f"{self._address} did not answer within {self._timeout} s.")
        if code == grpc.StatusCode.FAILED_PRECONDITION and "signature" in details:
            return InputError(
                f"The version at {self._address} has no `examples` signature, as an earlier release "
                "pushed it. Push another with `topk run --force`."
            )
        if code in (grpc.StatusCode.INVALID_ARGUMENT, grpc.StatusCode.NOT_FOUND):
            kind = _UnknownModelError if code == grpc.StatusCode.NOT_FOUND else InputError
            return kind(f"{self._address} refused the request: {reason_in(details) or details}")
        return ConnectionError(
            f"{self._address} gave no slates. Is that its gRPC port? {code.name}: {details}"
        )


def _requests(examples: Sequence[bytes], are_tried: Sequence[bool]) -> Iterator[tuple[bool, list[int]]]:
    """The rows of each, which are all of one arm."""
    for is_tried in (False, True):
        rows = [row for row, each in enumerate(are_tried) if each == is_tried]
        while rows:
            count = int(
                (np.cumsum([len(examples[row]) for row in rows[:ROWS_AT_ONCE]]) <= BYTES_AT_ONCE).sum()
            )
            yield is_tried, rows[:count]
            rows = rows[count:]


def _array(tensor: Any) -> np.ndarray:
    if tensor.tensor_content:
        values = np.frombuffer(tensor.tensor_content, np.float32)
    else:
        values = np.array(tensor.float_val or tensor.string_val, np.float32 if tensor.float_val else object)
    return values.reshape([dim.size for dim in tensor.tensor_shape.dim])


def _slates(request_id: str, versions: Sequence[int], outputs: Mapping[str, np.ndarray]) -> Iterator[Slate]:
    columns = (outputs[name].tolist() for name in ("items", "scores", "propensities"))
    for row, slate in enumerate(zip(*columns, strict=True)):
        places = [Recommendation(item.decode(), *rest) for item, *rest in zip(*slate, strict=True) if item]
        yield Slate(places, slate_id(request_id, row), versions[row])
