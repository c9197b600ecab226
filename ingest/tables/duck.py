"""DuckDB, with no access to files or the network. What comes from a file reaches it as data alone."""

import functools
from typing import Any

import duckdb
import pyarrow as pa
import pyarrow.dataset

_SETTINGS: dict[str, Any] = {
    "threads": 1,  # Files and buckets are worked on side by side instead.
    "memory_limit": "2GB",
    "temp_directory": "",
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "python_enable_replacements": False,
    "enable_external_access": False,
    # It would lift a cast out of the TRY that guards it.
    "disabled_optimizers": "common_subexpressions",
}


def connect(**settings: Any) -> duckdb.DuckDBPyConnection:
    """A database of its own, in memory."""
    config = _SETTINGS | settings
    has_access = config.pop("enable_external_access")  # It has to come after the temporary folder.
    connection = duckdb.connect(config=config)
    connection.execute("SET GLOBAL TimeZone = 'UTC'; SET enable_progress_bar = false")
    # It takes every Arrow table for a single row, and would join by comparing all pairs.
    connection.execute("SET GLOBAL asof_loop_join_threshold = 0")
    return connection if has_access else connection.execute("SET enable_external_access = false")


_shared = functools.cache(connect)


def cursor(zone: str = "UTC", **tables: pa.Table) -> duckdb.DuckDBPyConnection:
    """For one thread. `zone` is that of times that name none."""
    found = _shared().cursor()
    if zone != "UTC":
        found.execute("SET TimeZone = ?", [zone])
    for name, table in tables.items():
        register(found, name, table)
    return found


def register(connection: duckdb.DuckDBPyConnection, name: str, table: pa.Table) -> None:
    connection.register(name, pyarrow.dataset.dataset(table))  # It refuses an old pyarrow's tables.


def select(statement: str, parameters: Any = None, **tables: pa.Table) -> list[pa.Array]:
    """The columns of the result."""
    with cursor("UTC", **tables) as connection:
        return arrays_of(connection.execute(statement, parameters).to_arrow_table())


def arrays_of(table: pa.Table) -> list[pa.Array]:
    return [pa.concat_arrays(column.chunks or [pa.array([], column.type)]) for column in table.columns]


def first_line(error: Exception) -> str:
    return str(error).partition("\n")[0][:300].rstrip(". ")
