"""The bodies of the routes in plain JSON, and their description in OpenAPI."""

from datetime import datetime
from typing import Annotated, Any, TypeVar

from pydantic import AliasChoices, BaseModel, ConfigDict, Field, ValidationError
from pydantic.json_schema import models_json_schema

from ..histories.memory import MAX_EVENTS
from ..limits import LONGEST, MAX_ATTRIBUTES, MAX_HISTORY, MAX_K, MAX_TERMS
from .refusals import Refusal

Id = str | int
Value = str | bool | int | float | None
Values = Value | Annotated[list[Value], Field(max_length=MAX_ATTRIBUTES)]
Context = Annotated[dict[str, Value], Field(max_length=LONGEST["context_columns"])]
Time = Annotated[int | datetime | None, Field(description="Milliseconds since 1970, or an ISO time.")]
B = TypeVar("B", bound="Body")


def _at_most(count: int) -> Any:
    return Field(max_length=count, fail_fast=True)


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    @classmethod
    def parse(cls: type[B], body: bytes) -> B:
        try:
            return cls.model_validate_json(body or b"{}")
        except ValidationError as error:
            # Of the ways in which a value fails a union, the deepest is the one that was meant.
            first = max(
                error.errors(include_url=False, include_input=False)[:20], key=lambda x: len(x["loc"])
            )
            path = [str(part) for part in first["loc"] if part not in TYPE_NAMES and "[" not in str(part)]
            fault = (
                "is no field. See /v1/openapi.json"
                if first["type"] == "extra_forbidden"
                else f"is wrong: {first['msg']}"
            )
            raise Refusal(f"{'.'.join(path)[:200] or 'The body'} {fault}.") from None


class PastEvent(Body):
    item: Id
    time_ms: Time = None
    reward: float | None = Field(
        None, description="0 if it was ignored, and below 0 if disliked. None is a like."
    )
    context: Context | None = None


class Restricted(Body):
    exclude: Annotated[list[Id], _at_most(LONGEST["exclude"])] | None = None
    include: Annotated[list[Id], _at_most(LONGEST["include"])] | None = Field(
        None, description="Rank only these."
    )
    require: Annotated[list[str], _at_most(MAX_TERMS)] | dict[str, Values] | None = Field(
        None, examples=[["genre=jazz"]]
    )


class RecommendRequest(Restricted):
    user: Id | None = Field(None, description="With --events, their history and attributes are looked up.")
    history: Annotated[list[Id | PastEvent], _at_most(MAX_HISTORY)] | None = Field(
        None, description="Oldest first. It replaces the stored one."
    )
    attributes: dict[str, Values] | None = Field(
        None, max_length=MAX_ATTRIBUTES, description="With --events, they are remembered."
    )
    context: Context | None = None
    time_ms: Time = Field(None, validation_alias=AliasChoices("time_ms", "request_time"))
    k: int | None = Field(None, ge=1, le=MAX_K)
    greedy: bool = Field(False, description="The best items only, with no sampling.")
    k_greedy: int | None = Field(None, ge=0, le=MAX_K)
    temperature: float | None = Field(None, ge=0, le=1e30)
    seed: int | None = Field(None, ge=0, lt=2**63)
    include_seen: bool | None = Field(None, validation_alias=AliasChoices("include_seen", "allow_repeats"))
    at_most: dict[str, int] | None = Field(None, max_length=32, examples=[{"genre": 2}])
    explain: bool = Field(False, description="Gives each item its `because`.")
    request_id: Id | None = Field(None, description="By default the header X-Request-Id, or a random one.")


class Place(Body):
    item: str
    score: float
    propensity: float
    because: str | None = Field(None, description="The liked item that did most for this one.")


class Slate(Body):
    request_id: str
    version: int
    items: list[Place]


class SimilarRequest(Restricted):
    item: Id
    k: int = Field(10, ge=1, le=MAX_K)


class Neighbour(Body):
    item: str
    score: float


class Neighbours(Body):
    version: int
    items: list[Neighbour]


class Reaction(Body):
    user: Id | None = Field(None, description="Only a reaction to an anonymous slate may leave it out.")
    item: Id
    reward: float = Field(1.0, ge=-1e30, le=1e30)
    event: str | None = Field(
        None, description="On one impression each event counts once, and different ones add up."
    )
    request_id: Id | None = Field(None, description="By default, the user's latest slate that had the item.")
    time_ms: Time = Field(None, validation_alias=AliasChoices("time_ms", "time", "timestamp"))


class EventsRequest(Body):
    events: Annotated[list[Reaction], _at_most(MAX_EVENTS)]


class Accepted(Body):
    accepted: int


class Error(Body):
    error: str


TYPE_NAMES = {"str", "int", "float", "bool", "datetime", "PastEvent"}
ROUTES: dict[str, tuple[str, type[Body], type[Body]]] = {
    "/v1/recommend": ("A slate for a user's id, or for a history.", RecommendRequest, Slate),
    "/v1/similar": ("The items that are most like one.", SimilarRequest, Neighbours),
    "/v1/events": ("Record reactions. If there is no answer, send them again.", EventsRequest, Accepted),
}


def openapi() -> dict[str, Any]:
    bodies: list[type[Body]] = [Error, *(body for _, *pair in ROUTES.values() for body in pair)]
    references, schemas = models_json_schema(
        [(body, "validation") for body in bodies], ref_template="#/components/schemas/{model}"
    )

    def content(body: type[Body], description: str) -> dict[str, Any]:
        return {
            "description": description,
            "content": {"application/json": {"schema": references[body, "validation"]}},
        }

    paths = {
        path: {
            "post": {
                "summary": summary,
                "requestBody": content(request, "At most 4 MiB."),
                "responses": {
                    "200": content(response, "Done."),
                    "default": content(Error, "Refused. Retry a 503."),
                },
            }
        }
        for path, (summary, request, response) in ROUTES.items()
    }
    return {
        "openapi": "3.1.0",
        "info": {"title": "topk serve", "version": "1"},
        "paths": paths,
        "security": [{"token": []}, {}],
        "components": {
            "schemas": schemas["$defs"],
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }
