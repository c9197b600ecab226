import json
import re
import shlex

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from typer.testing import CliRunner

from topk_reinforce.common.errors import InputError
from topk_reinforce.ingest.logs.parts import read_part
from topk_reinforce.ingest.logs.plan import plan_logs
from topk_reinforce.ingest.logs.settings import ColumnSettings, LogSettings
from topk_reinforce.pipeline.cli.app import app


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


@pytest.fixture
def topk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


@pytest.fixture
def inspected(topk):
    """`topk init` and then `topk inspect`, with `counts` added: impressions, users, items and reward."""

    def run(path, *overrides, init=True):
        settings = [f"--set={override}" for override in overrides]
        if init:
            topk("init", path, "--force", *settings)
        summary = json.loads(
            topk("inspect", path, "--json", *(["--config=topk.yaml"] if init else settings)).stdout
        )
        return summary | {
            "counts": tuple(summary[key] for key in ("impressions", "users", "items", "reward_sum"))
        }

    return run


@pytest.fixture
def advised():
    """The overrides that a message advises, as a shell would pass them."""
    return lambda text: [shlex.split(word)[0] for word in re.findall(r"--set ('[^']*'|[^\s,]+)", str(text))]


@pytest.fixture
def followed(inspected, advised):
    """For logs that `topk init` asks about: the summary after its first advice is taken."""

    def run(path, *overrides):
        with pytest.raises(InputError) as question:
            inspected(path, *overrides)
        return inspected(path, *overrides, advised(question.value)[0])

    return run
