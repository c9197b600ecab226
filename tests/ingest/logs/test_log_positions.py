import pytest
from support import read_logs

from topk_reinforce.ingest.inspection import inspect_logs
from topk_reinforce.ingest.logs.settings import ColumnSettings, LogSettings
from topk_reinforce.ingest.proposals.columns import propose_columns
from topk_reinforce.ingest.tables.files import find_files

LENIENT = LogSettings(max_rejected_share=1)


def rows_with(save, name, values):
    rows = "".join(f"u,i{number},1700000000,1,{value}\n" for number, value in enumerate(values))
    return [str(save(f"user_id,item_id,timestamp,reward,{name}\n{rows}"))]


def test_positions_are_whole_numbers_and_may_be_unknown(save):
    paths = rows_with(save, "slot", [0, "3.0", "", -7, "top", 1.5, 10**6 + 1, "inf"])
    columns = ColumnSettings(position="slot")
    assert read_logs(paths, columns, LENIENT)["position"].to_pylist() == [0, 3, -1, -1]
    rejects = inspect_logs(paths, columns, LENIENT).rejects
    assert len(rejects) == 4 and all("columns.position" in reason for reason in rejects)


@pytest.mark.parametrize(("position", "expected"), [(None, [1, 2]), ("slots", [5, 4])])
def test_a_list_implies_positions_unless_they_are_given(save, position, expected):
    page = '{"user_id": 1, "item_id": ["b", "a"], "timestamp": 1, "reward": [0, 1], "slots": [5, 4]}\n'
    table = read_logs([str(save(page, "pages.jsonl"))], ColumnSettings(position=position), LENIENT)
    assert table["position"].to_pylist() == expected


@pytest.mark.parametrize(
    ("name", "values", "is_position"),
    [
        ("Position", [1, 2, 3] * 4, True),
        ("slot_index", [0, 1] * 6, True),
        ("rank", range(1, 13), False),
        ("position", ["top", "side"] * 6, False),
        ("position", [0, 15_000, 31_000] * 4, False),
    ],
)
def test_init_guesses_a_position_only_if_the_values_bear_it_out(save, name, values, is_position):
    guess = propose_columns(find_files(rows_with(save, name, values)), ColumnSettings(), LogSettings())
    assert guess.columns.get("position") == (name if is_position else None)


def test_a_position_among_the_contexts_draws_a_warning(save):
    notes = inspect_logs(rows_with(save, "rank", [1, 2]), ColumnSettings(context="rank"), LENIENT).notes
    assert "name it in columns.position" in notes[-1]
