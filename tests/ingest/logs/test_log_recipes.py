"""The recipes of docs/logs.md do as they say."""

import json
import re
from pathlib import Path

import pytest

RECIPES = (
    (Path(__file__).parents[3] / "docs/logs.md").read_text().partition("## Recipes")[2].split("\n### ")[1:]
)


@pytest.mark.parametrize("recipe", RECIPES, ids=lambda recipe: recipe.partition("\n")[0])
def test_a_recipe_gives_its_counts(save, topk, recipe):
    log, config = re.findall(r"(?s)```\w+\n(.*?)```", recipe)
    summary = json.loads(topk("inspect", save(log), "--config", save(config, "topk.yaml"), "--json").stdout)
    assert summary["rejected_rows"] == 0
    assert f"That is {summary['impressions']} impressions, which earn {summary['reward_sum']:g}." in recipe
