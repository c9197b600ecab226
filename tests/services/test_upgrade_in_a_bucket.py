import tarfile
from pathlib import Path

import pandas as pd
import pytest
from support import topk

from topk_reinforce.common import storage
from topk_reinforce.pipeline import load_settings, run_local
from topk_reinforce.serving.releases.checksums import CHECKSUMS


@pytest.mark.slow
def test_a_released_workdir_without_checksums_gives_its_slates_and_warm_starts(s3, place, tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "releases/5b9bef0.tar.xz") as archive:
        archive.extractall(tmp_path)
    storage.copy_folder(str(tmp_path / "work"), place)
    assert not any(name.endswith(CHECKSUMS) for name in storage.walk(place))
    options = ["--logs", "logs.csv", "--k", 3, "--greedy", "--output", "now.csv"]
    assert topk("recommend", place, *options, cwd=tmp_path).returncode == 0
    now, before = (pd.read_csv(tmp_path / name) for name in ("now.csv", "slates.csv"))
    pd.testing.assert_frame_equal(now, before, atol=1e-4)
    settings = load_settings(tmp_path / "topk.yaml", ["training.epochs=2"])
    result = run_local([tmp_path / "logs.csv"], place, settings)
    assert (result.pushed, result.warm_started) == (True, True)
