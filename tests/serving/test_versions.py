import pytest

from topk_reinforce.common.errors import InputError
from topk_reinforce.serving.releases.base_path import find_version, list_versions, reveal, stage
from topk_reinforce.serving.releases.takedowns import read_blocklist


def test_a_workdir_a_base_path_and_a_version_all_name_a_model(tmp_path):
    base = tmp_path / "serving/scann"
    for name in ("9", "10", ".pushing", "notes"):
        (base / name).mkdir(parents=True)
        (base / name / "saved_model.pb").touch()
    assert {find_version(str(path)) for path in (tmp_path, base.parent, base)} == {str(base / "10")}
    assert find_version(f"{base}/9/") == str(base / "9")


def test_a_missing_or_empty_model_says_what_to_do(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        find_version(str(tmp_path / "nothing"))
    with pytest.raises(InputError, match=r"holds no pushed model.*topk run"):
        find_version(str(tmp_path))


def test_publishing_clears_what_an_interrupted_push_left(tmp_path):
    for path in ("source/variables/data", "base/.pushing/stale"):
        (tmp_path / path).parent.mkdir(parents=True)
        (tmp_path / path).touch()
    assert list_versions(str(tmp_path / "base")) == []
    stage(str(tmp_path / "source"), str(tmp_path / "base"))
    reveal(str(tmp_path / "base"), 7)
    found = {str(path.relative_to(tmp_path / "base")) for path in (tmp_path / "base").rglob("*")}
    assert found == {
        "7",
        "7/variables",
        "7/variables/data",
        "7/assets.extra",
        "7/assets.extra/checksums.json",
    }


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_blocklist_is_one_id_to_a_line(tmp_path, encoding):
    (tmp_path / "blocked").write_bytes("007\r\n\r\n é,1 \r\n".encode(encoding))
    assert read_blocklist(str(tmp_path / "blocked")) == {"007", "é,1"}
