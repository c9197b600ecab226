import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from topk_reinforce.ingest.logs.parts import read_part
from topk_reinforce.ingest.logs.plan import plan_logs
from topk_reinforce.ingest.logs.settings import ColumnSettings, LogSettings


@pytest.fixture
def save(tmp_path):
    """Writes text or bytes as they are, and a dict of columns as Parquet."""

    def write(content, name="log", **parquet_options):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, dict):
            pq.write_table(pa.table(content), path, **parquet_options)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read():
    """Returns the impressions as a dict of columns, and the rejects as a dict from row to reason.

    Positions are left out: lists imply them and flat rows do not, and they have tests of their own.
    """

    def run(*paths, columns=None, **options):
        parts = plan_logs([str(p) for p in paths], ColumnSettings(**columns or {}), LogSettings(**options))
        batches = [batch for part in parts for batch in read_part(part)]
        rejects = {row["row"]: row["reason"] for batch in batches for row in batch.rejects.to_pylist()}
        return pa.concat_tables(batch.impressions for batch in batches).drop(
            ["position"]
        ).to_pydict(), rejects

    return run
