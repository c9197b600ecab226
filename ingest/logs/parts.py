"""Reads a part of the logs into impressions and reactions, setting aside each row that cannot be used."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..tables.cells import Cells, is_among, is_empty, is_text, matches, tidy, to_mask
from ..tables.files import advise_encoding, read_errors
from ..values.dates import NO_TIME
from ..values.ids import parse_ids, were_rounded
from ..values.lists import look_like_lists
from ..values.nulls import NO_ID, NO_PAGE, blank
from ..values.times import parse_times
from .plan import LogPart
from .rejects import EMPTY, RejectedRows
from .rewards import read_positions, read_propensities, read_rewards
from .slates import logged_attributes, logged_values
from .users import row_ids, stand_ins

UNTIMED = 2**62 + 1
"""In place of the time of a reaction that has none. It is later than any other."""
_TIME_HINT = "fix it, or see logs.time_format"
_LIST_HINT = "looks like a list (set logs.list_separator: to a comma if it is one, to none if it is an id)"


@dataclass(frozen=True)
class LogBatch:
    impressions: pa.Table
    rejects: pa.Table
    reactions: pa.Table
    rows: np.ndarray  # each impression's number in the file


def impression_schema(context_count: int) -> pa.Schema:
    return pa.schema(
        [
            ("user", pa.string()),
            ("item", pa.string()),
            ("time", pa.int64()),
            ("reward", pa.float64()),
            ("request", pa.string()),
            ("propensity", pa.float64()),
            ("position", pa.int32()),
            *((f"context_{index}", pa.string()) for index in range(context_count)),
        ]
    )


# `user` or `request` may be empty, and so is the `event` of a file that names none.
REACTION_SCHEMA = pa.schema([*list(impression_schema(0))[:5], ("event", pa.string())])


def read_part(part: LogPart) -> Iterator[LogBatch]:
    """Every impression, and every other row that is not blank, comes out once: used or rejected."""
    rows_before = part.rows.start if part.rows else 0
    with read_errors(part.path):
        for cells in part.cells():
            yield _convert(cells, part, rows_before)
            rows_before += np.count_nonzero(np.diff(cells.rows, prepend=0))


def with_versions(impressions: pa.Table) -> pa.Table:
    """Only the slate log's rows come with a `version`. Any other's is 0."""
    if "version" not in impressions.column_names:
        return impressions.append_column("version", pa.array(np.zeros(len(impressions), np.int64)))
    place = impressions.schema.get_field_index("version")
    return impressions.set_column(place, "version", impressions["version"].fill_null(0))


def _convert(cells: Cells, part: LogPart, rows_before: int) -> LogBatch:
    roles = part.roles
    rejected = RejectedRows(cells)
    for name, spellings in part.missing.items():
        if name == roles.item and is_text(cells.columns[name]):
            rejected.add(is_among(cells.columns[name], spellings), name, "stands for no item")
        cells = replace(cells, columns=cells.columns | {name: blank(cells.columns[name], spellings)})
    ids = functools.partial(_ids, cells, rejected, part)

    item = ids(roles.item, required=True)
    if not part.lists.are_ids:
        rejected.add(look_like_lists(item), roles.item, _LIST_HINT)
    event = _lower(blank(ids(roles.event))) if roles.event else None
    is_reaction = np.full(len(item), roles.kind == "feedback")
    if event is not None and roles.impressions:
        is_reaction = ~to_mask(pc.is_in(event, value_set=pa.array(["", *roles.impressions])))
        cells = _blanked(cells, is_reaction, roles.propensity, roles.position)
    user = ids(roles.user)
    request = ids(
        roles.request, required=roles.kind == "slates" or (roles.kind == "feedback" and not roles.user)
    )
    # Its request is enough to find a reaction's impression.
    has_page = is_reaction & ~is_empty(request) if is_reaction.any() else is_reaction
    is_anonymous = _is_anonymous(user, cells, part)
    if is_anonymous.any():
        user = stand_ins(user, is_anonymous, blank(ids(roles.session), (*NO_ID, *NO_PAGE)), request)
    if roles.user and roles.kind != "slates":
        # With nothing to stand in for its user, a row can be used only if nothing must be joined to it.
        is_unknown = is_empty(user) & ~has_page & ~(is_anonymous & (roles.kind == "rewarded"))
        advice = f"if it stands for a visitor, name their session: {part.session_advice}"
        rejected.add(is_unknown, roles.user, "is anonymous", advice)
    context = [ids(name) for name in roles.context]
    if roles.logged:
        logged = (logged_values(parse_ids(cells.columns["context"])[0], name) for name in roles.context_names)
        context = [pc.if_else(is_empty(x), of_path, x) for x, of_path in zip(logged, context, strict=True)]
    time = _times(cells, rejected, part, has_page)
    reward = read_rewards(cells, rejected, roles, part.decimal)
    propensity = read_propensities(cells, rejected, roles.propensity, part.decimal)
    position = read_positions(cells, rejected, roles.position, part.decimal)
    version = _versions(cells, rejected, roles.version) if roles.version else None

    reactions = REACTION_SCHEMA.empty_table()
    if is_reaction.any():
        columns = [user, item, time, reward, request, ids(None) if event is None else event]
        reactions = pa.table(columns, schema=REACTION_SCHEMA).filter(is_reaction & ~rejected.mask)
    if roles.kind == "slates":
        user = pc.if_else(pc.equal(user, ""), request, user)
    elif roles.user is None and not is_reaction.all():
        user = pc.if_else(pc.equal(request, ""), row_ids(cells.rows, rows_before, time, item), request)
    elif is_anonymous.any():
        user = pc.if_else(pc.equal(user, ""), row_ids(cells.rows, rows_before, time, item), user)

    schema = impression_schema(len(context))
    table = pa.table([user, item, time, reward, request, propensity, position, *context], schema=schema)
    if version is not None:
        table = table.append_column("version", pa.array(version))
    if roles.logged:
        table = table.append_column(
            "attributes", logged_attributes(parse_ids(cells.columns["attributes"])[0])
        )
    if (unused := rejected.mask | is_reaction).any():
        table = table.filter(~unused)
    return LogBatch(table, rejected.table(part.path), reactions, cells.rows[~unused])


def _is_anonymous(users: pa.Array, cells: Cells, part: LogPart) -> np.ndarray:
    """An empty user is a fault, unless a session is there to stand in."""
    if not (name := part.roles.user):
        return np.zeros(len(users), bool)
    nulls = NO_ID if part.finds_nulls and is_text(cells.columns[name]) else ()
    spellings = [*part.anonymous, *nulls, *[""] * bool(part.roles.session)]
    return is_among(users, spellings) if spellings else np.zeros(len(users), bool)


def _times(cells: Cells, rejected: RejectedRows, part: LogPart, is_optional: np.ndarray) -> np.ndarray:
    if (name := part.roles.timestamp) is None:
        assert part.roles.request, "reactions have a time or a request"
        rejected.add(~is_optional, part.roles.request, EMPTY)
        return np.full(len(cells.rows), UNTIMED)
    clock = part.roles.clock
    time = parse_times(cells.columns[name], part.time, cells.columns[clock] if clock else None)
    if is_optional.any():
        time = np.where(is_optional & is_empty(blank(cells.columns[name])), UNTIMED, time)
    if clock and (is_bad := time == NO_TIME).any():
        rejected.add(
            is_bad & (parse_times(cells.columns[name], part.time) != NO_TIME), clock, "is no time of day"
        )
    rejected.add(time == NO_TIME, name, f"does not read as {part.time.describe()} ({_TIME_HINT})")
    return time


def _versions(cells: Cells, rejected: RejectedRows, name: str) -> np.ndarray:
    rejected.add(is_empty(cells.columns["format_version"]), "format_version", EMPTY)
    text = parse_ids(cells.columns[name])[0]
    is_number = matches(text, r"\d{1,18}")
    rejected.add(~is_number, name, "is not a version's number")
    return np.asarray(pc.if_else(is_number, text, "0").cast(pa.int64()))


def _lower(events: pa.Array) -> pa.Array:
    """As `str.casefold` does it, which Arrow cannot."""
    encoded = events.dictionary_encode()
    return pa.array([name.casefold() for name in encoded.dictionary.to_pylist()], pa.string()).take(
        encoded.indices
    )


def _blanked(cells: Cells, rows: np.ndarray, *names: str | None) -> Cells:
    """Reactions may hold any placeholder in the columns that only impressions have."""
    kept = pa.array(np.arange(len(rows)), mask=rows)
    blanked = {name: tidy(cells.columns[name].take(kept)) for name in names if name}
    return replace(cells, columns=cells.columns | blanked)


@functools.lru_cache(maxsize=1)
def _encoding_advice(path: str) -> str:
    return advise_encoding(path, "logs")


def _ids(
    cells: Cells, rejected: RejectedRows, part: LogPart, name: str | None, required: bool = False
) -> pa.Array:
    if name is None:
        return pa.repeat("", len(cells.rows))
    ids, damaged = parse_ids(cells.columns[name])
    if is_text(cells.columns[name]) and damaged.any():
        rejected.add(damaged, name, f"is damaged, or in an encoding to name: {_encoding_advice(part.path)}")
    else:
        rejected.add(damaged, name, "is a float too large to be an exact id (store ids as text or integers)")
    if name not in part.roles.context:
        rejected.add(were_rounded(ids), name, "was rounded as a float (store ids as text or integers)")
    if required:
        rejected.add(is_empty(ids), name, EMPTY)
    return ids
