"""The routes in plain JSON. They write data and reveal tastes, so off loopback they need a token."""

import hmac
from collections.abc import Mapping
from typing import Any

from grpc import StatusCode

from ...common.errors import InputError
from ..arguments import Event, Options, attributes_of, histories_of, ids_of
from ..client.examples import checked_example, requests_of
from ..histories.memory import Memory, checked_id, checked_time
from ..histories.profile import Page, Profile
from ..predictor import Predictor
from .addresses import TOKEN
from .arms import Arms
from .caller import REQUEST_ID_KEY, Caller
from .json_schema import EventsRequest, PastEvent, RecommendRequest, SimilarRequest
from .log_files import utc
from .refusals import Refusal
from .servable import Servable
from .slate_log import Asked, SlateLog


class JsonApi:
    def __init__(
        self, arms: Arms, memory: Memory | None, log: SlateLog | None, token: str, is_local: bool
    ) -> None:
        self._arms, self._memory, self._log = arms, memory, memory.slates if memory else log
        self._token, self._is_local = token, is_local

    def admit(self, headers: Mapping[str, str]) -> None:
        if self._token:
            scheme, _, given = headers.get("Authorization", "").partition(" ")
            if scheme.lower() != "bearer" or not hmac.compare_digest(
                *(_raw(x) for x in (given, self._token))
            ):
                raise Refusal(
                    "Send the server's token, as Authorization: Bearer TOKEN.", StatusCode.UNAUTHENTICATED
                )
        elif not self._is_local or "Origin" in headers:  # Any web page can make a browser post to loopback.
            raise Refusal(
                f"Off loopback, or from a browser, this route needs a token. Start the server with {TOKEN} "
                "set.",
                StatusCode.UNAUTHENTICATED,
            )

    def answer(self, path: str, body: bytes, headers: Mapping[str, str]) -> dict[str, Any]:
        try:
            if path == "/v1/events":
                return self._events(EventsRequest.parse(body))
            if path == "/v1/similar":
                return self._similar(SimilarRequest.parse(body))
            return self._recommend(RecommendRequest.parse(body), headers)
        except InputError as error:
            raise Refusal(str(error)) from None

    def _recommend(self, request: RecommendRequest, headers: Mapping[str, str]) -> dict[str, Any]:
        user, given_id = checked_id(request.user, "user"), checked_id(request.request_id, "request_id")
        request_id = Caller.of(
            {REQUEST_ID_KEY: given_id} if given_id else headers, is_logged=False
        ).request_id
        if user and request.history is None and request.attributes is None and not self._memory:
            raise Refusal(
                "This server keeps no histories. Send the user's history, or start it with --events."
            )
        (servable, logged_as), now = self._arms.of(user), checked_time(request.time_ms)
        profile = self._memory.profile(user) if self._memory else Profile()
        profile.update_attributes(attributes := attributes_of(request.attributes, 1)[0])
        history, time_ms = profile.history(servable.served.manifest.contexts), now
        if request.history is not None:
            history, time_ms = (
                histories_of([list(map(_event, request.history))])[0],
                now * bool(request.time_ms),
            )
        shared = request.model_dump(
            include={
                "k",
                "greedy",
                "include_seen",
                "context",
                "exclude",
                "seed",
                "require",
                "include",
                "at_most",
            }
        )
        options = Options.of(**shared, time_ms=time_ms)
        outputs = self._slate(servable, history, profile.attributes, options, request)
        items, *numbers = (outputs[name][0].tolist() for name in ("items", "scores", "propensities"))
        places = [(item.decode(), *rest) for item, *rest in zip(items, *numbers, strict=True) if item]
        if self._log:
            asked = Asked(options.context, profile.attributes)
            self._log.record(request_id, logged_as, outputs, [user], utc(now), [asked])
        if self._memory:
            self._memory.show(
                user, Page(now, request_id, options.context, {x: {} for x, *_ in places}), attributes
            )
        fields = ("item", "score", "propensity")
        slate = [dict(zip(fields, place, strict=True)) for place in places]
        if request.explain:
            reasons = Predictor(servable.served)._reasons(
                history, [x for x, *_ in places], profile.attributes, options
            )
            slate = [place | {"because": reason} for place, reason in zip(slate, reasons, strict=True)]
        return {"request_id": request_id, "version": logged_as, "items": slate}

    @staticmethod
    def _slate(
        servable: Servable,
        history: list[Event],
        attributes: list[str],
        options: Options,
        request: RecommendRequest,
    ) -> dict[str, Any]:
        if not servable.served.notices_ignoring:
            history = [event for event in history if event.reward]
        (features,) = requests_of([history], options, [attributes])
        given = request.model_dump(include={"k_greedy", "temperature"}, exclude_none=True)
        return servable.answer(checked_example({name: [value] for name, value in given.items()} | features))

    def _similar(self, request: SimilarRequest) -> dict[str, Any]:
        servable, options = self._arms.main.current, Options.of(**request.model_dump(exclude={"item"}))
        (found,) = Predictor(servable.served)._similar(ids_of([request.item], "item"), options)
        return {
            "version": servable.version,
            "items": [{"item": item, "score": score} for item, score in found],
        }

    def _events(self, request: EventsRequest) -> dict[str, Any]:
        if not self._memory:
            raise Refusal("This server keeps no events. Start it with --events FOLDER.", StatusCode.NOT_FOUND)
        try:
            return {"accepted": self._memory.react(map(dict, request.events))}
        except OSError as error:
            cause = error.strerror or "the store of histories is down"
            raise Refusal(
                f"The events are not recorded: {cause}. Send them again.", StatusCode.UNAVAILABLE
            ) from None


def _event(entry: object) -> object:
    return Event(**{key: x for key, x in entry if x is not None}) if isinstance(entry, PastEvent) else entry


def _raw(text: str) -> bytes:
    return text.strip().encode(errors="surrogateescape")
