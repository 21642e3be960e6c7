"""Programs that were written for release 0.1.0 still work, and their seeds play as they did."""

import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.release import record

RELEASE = Path(__file__).parent / "0.1.0"
RUNS = json.loads((RELEASE / "runs.json").read_text())
CORRECTED = {"OSSB"}  # 0.1.0 explored without end while two arms were tied
pytestmark = pytest.mark.usefixtures("empty_folder")


def test_every_released_name_takes_its_released_arguments():
    now = record.interface()
    for name, released in json.loads((RELEASE / "interface.json").read_text()).items():
        assert set(released) <= set(now[name]), name
        by_position = [parameter for parameter in released if "POSITIONAL" in parameter]
        assert now[name][: len(by_position)] == by_position, name
        assert all(" = " in added for added in set(now[name]) - set(released)), name


def assert_played_as_released(runs, name):
    """Another processor rounds differently, which can send a few runs down other paths."""
    assert runs.keys() >= RUNS[name].keys()
    kept = RUNS[name].keys() - CORRECTED
    same = {policy: np.equal(runs[policy], RUNS[name][policy]) for policy in kept}
    assert np.concatenate(list(same.values())).mean() >= 0.9, same


@pytest.mark.slow
@pytest.mark.parametrize("file", sorted(RELEASE.glob("experiments/*")), ids=lambda path: path.name)
def test_experiment_files_play_as_they_did(file):
    assert_played_as_released(record.runs_of_file(file, "out"), file.name)
    assert pd.read_csv("out/summary.csv").regret_mean.notna().all()
    today = RELEASE.parents[2] / "experiments" / file.name
    if today.read_bytes() != file.read_bytes():
        assert_played_as_released(record.runs_of_file(today, "today"), file.name)
        assert pd.read_csv("today/summary.csv").regret_mean.notna().all()


@pytest.mark.slow
@pytest.mark.parametrize("name", record.other_runs())
def test_other_runs_play_as_they_did(name):
    assert_played_as_released(record.runs_of_call(name), name)


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted(RELEASE.glob("pages/*")), ids=lambda path: path.stem)
def test_examples_run(page):
    assert "jc" in runpy.run_path(str(page), run_name="__main__")
