import math
import re
from pathlib import Path

import pytest

from topk_reinforce.pipeline import InputError, Settings, load_settings
from topk_reinforce.pipeline.config import KEYS, flatten, settings_from

CONFIG = "seed: 3\ncolumns:\n  item: vidéo\n  reward: {click: 1, like: 0.5}\nloss.k: 8\nsplit:\n"


@pytest.fixture
def config(tmp_path):
    def write(content):
        (tmp_path / "topk.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "topk.yaml"

    return write


def test_the_defaults_are_the_papers():
    settings = load_settings()
    assert (settings.loss.correction, settings.loss.k, settings.loss.cap) == ("auto", 16, math.exp(3))
    assert (settings.model.cell, settings.model.temperature) == ("cfn", 1)


def test_the_paper_preset_turns_the_additions_off_unless_they_are_asked_for(config):
    settings = load_settings(config("preset: paper\nmodel:\n  tied: true\nloss:"), ["training.epochs=3"])
    assert (settings.model.item_bias, settings.loss.response, settings.training.averaging) == (
        False,
        False,
        0,
    )
    assert (settings.model.tied, settings.training.epochs, settings.loss.correction) == (True, 3, "top_k")
    assert Settings.model_validate_json(settings.model_dump_json()) == settings


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_overrides_win_over_the_file_and_the_file_over_defaults(config, encoding, line_end):
    settings = load_settings(
        config(CONFIG.replace("\n", line_end).encode(encoding)), ["seed=4", "loss.cap=null"]
    )
    assert (settings.seed, settings.loss.k, settings.loss.cap, settings.columns.item) == (4, 8, None, "vidéo")
    assert settings.columns.reward == {"click": 1, "like": 0.5}


@pytest.mark.parametrize("name", ["007", "no", "1e3", "2024-01-01", "12:30", "none"])
def test_a_column_name_stays_text(config, name):
    assert load_settings(overrides=[f"columns.user={name}"]).columns.user == name
    assert load_settings(config(f"columns:\n  user: {name}")).columns.user == name


def test_override_values_take_their_settings_type():
    overrides = [
        "training.learning_rate=1e-3",
        "loss.normalise=yes",
        "columns.context=[a, b]",
        "logs.delimiter=|",
    ]
    settings = load_settings(overrides=[*overrides, "loss.correction=none", "columns.reward=null"])
    assert (settings.training.learning_rate, settings.loss.normalise, settings.loss.correction) == (
        1e-3,
        True,
        "none",
    )
    assert (settings.columns.context, settings.columns.reward, settings.logs.delimiter) == (
        ["a", "b"],
        None,
        "|",
    )


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("loss.corection=none", "Did you mean loss.correction?"),
        ("colums.item=x", "Did you mean columns.item?"),
        ("epochs=3", "Did you mean training.epochs?"),
        ("model.seed=3", "Did you mean seed?"),
        ("loss=3", "group of settings"),
        ("loss.k", "key=value"),
        ("loss.k=0", "loss.k cannot be '0'"),
        ("loss.cap=nan", "finite"),
        ("loss.correction=topk", "'top_k', 'standard' or 'none'"),
        ("serving.k_greedy=17", "must be at most serving.k"),
        ("columns.context=[a", "not valid YAML"),
        ("catalogue.item=id", "Set catalogue.path"),
        ("catalogue.features={tag: list}", "kinds are categories,"),
        ("version=2", "version cannot be '2'"),
    ],
)
def test_a_bad_override_names_the_cause(override, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_settings(overrides=[override])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("loss:\n  k: 1\nloss:\n  cap: 2", "line 3, is not valid YAML: loss is given twice"),
        ("loss:\n  k: 1\nloss.k: 2", "loss.k is given twice"),
        ("loss:\n\tk: 1", "line 2"),
        ("- loss", "key: value"),
        ("columns.item: é".encode("cp1252"), "not UTF-8"),
        ("seed: !!python/name:os.getcwd", "not valid YAML"),
    ],
)
def test_a_bad_file_names_the_cause(config, content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_settings(config(content))


def test_stored_settings_read_back():
    settings = load_settings(overrides=["columns.reward={a: 2}", "columns.context=x,y"])
    assert settings_from(dict(flatten(settings.model_dump(mode="json")))) == settings != Settings()


def test_the_docs_describe_every_setting():
    pages = ("settings.md", "logs.md", "catalogue.md", "feedback.md", "users.md")
    docs = "".join(Path(__file__).parents[2].joinpath("docs", page).read_text() for page in pages)
    assert [key for key in KEYS if f"`{key}`" not in docs] == []
