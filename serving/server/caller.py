"""What a request's headers, or its gRPC metadata, say of who it is for."""

import re
import uuid
from collections.abc import Mapping
from dataclasses import dataclass

import orjson

from ..limits import MAX_ID_CHARACTERS
from .limits import MAX_HEADER_BYTES
from .refusals import Refusal

REQUEST_ID_KEY, USER_KEY, USERS_KEY = "x-request-id", "x-user-id", "x-user-ids"
# What both an HTTP header and gRPC metadata can carry back unchanged.
VALID_REQUEST_ID = re.compile(rf"[ -~]{{1,{MAX_ID_CHARACTERS}}}")


@dataclass(frozen=True)
class Caller:
    request_id: str
    users: str | list[str] | None = None
    """One for all the rows, or one for each."""

    @classmethod
    def of(cls, headers: Mapping[str, str], is_logged: bool) -> "Caller":
        """Only the slate log has a use for the users, so without one they are not read."""
        request_id = headers.get(REQUEST_ID_KEY, "").strip(" ") or uuid.uuid4().hex
        if not VALID_REQUEST_ID.fullmatch(request_id):
            raise Refusal(f"X-Request-Id must be at most {MAX_ID_CHARACTERS} printable ASCII characters.")
        return cls(request_id, _users(headers) if is_logged else None)

    def users_of(self, rows: int) -> list[str] | None:
        users = [self.users] * rows if isinstance(self.users, str) else self.users
        if users is not None and len(users) != rows:
            raise Refusal(
                f"X-User-Ids has {len(users)} ids, and the request has {rows} rows. Give one for each."
            )
        return users


def _users(headers: Mapping[str, str]) -> str | list[str] | None:
    one, many = (headers.get(key, "").strip(" ") for key in (USER_KEY, USERS_KEY))
    if not many:
        return _checked(one) or None
    if one:
        raise Refusal("Give X-User-Id or X-User-Ids, and not both.")
    if len(many) > MAX_HEADER_BYTES:
        raise Refusal(f"X-User-Ids is over the limit of {MAX_HEADER_BYTES} bytes. Send smaller batches.")
    try:
        users = orjson.loads(many)
    except orjson.JSONDecodeError:
        users = None
    if not isinstance(users, list) or not all(isinstance(user, str) for user in users):
        raise Refusal('X-User-Ids must be a JSON list of strings, one for each row, such as ["7", "ann"].')
    return list(map(_checked, users))


def _checked(user: str) -> str:
    if len(user) > MAX_ID_CHARACTERS or not user.isprintable():
        raise Refusal(f"A user's id must be at most {MAX_ID_CHARACTERS} printable characters, in UTF-8.")
    return user
