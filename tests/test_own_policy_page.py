"""The page's experiment file runs the page's policy."""

import re
from pathlib import Path

import pytest

import jaxcomb as jc

PAGE = Path(__file__).parents[1] / "docs" / "own-policy.md"


@pytest.mark.slow
def test_the_sweep_runs(tmp_path):
    for language, name in (("python", "greedy.py"), ("toml", "greedy.toml")):
        block = re.search(f"```{language}\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)
        (tmp_path / name).write_text(block[1], "utf-8")
    jc.run_sweep(tmp_path / "greedy.toml", tmp_path / "out", workers=1, horizon=300, seeds=4)
    rarely, _, always = jc.load(tmp_path / "out").regret.sel(policy="Greedy")[..., -1].mean("seed")
    assert rarely < always
