"""The tutorial works as typed in an empty folder, and prints what it shows.

It runs this checkout, or the installed jaxcomb of the virtual environment that TUTORIAL_VENV names.
"""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.sweep.helpers import ROOT
from tests.sweep.test_places import needs_slurm

PAGE = (ROOT / "docs/tutorial.md").read_text("utf-8")
AT_HOME, ON_THE_CLUSTER = PAGE.split("## 7. The cluster")
USERS_VARIABLES = dict(os.environ)  # before the suite's fixtures add theirs
pytestmark = pytest.mark.slow


def steps(text):
    """Yield each block with its language, and the paragraph that leads up to it."""
    for before, language, block in re.findall(r"(.*?)^```(\w+)\n(.*?)^```", text, re.M | re.S):
        yield " ".join(before.strip().split("\n\n")[-1].split()), language, block


def form(line):
    """A line without its numbers and padding, since another processor may round differently."""
    return " ".join(re.sub(r"-?\d[\d.,]*|─+", "#", line).split())


def follow(text, folder, variables):
    """Do what the text tells its reader to do."""
    printed = ""
    for lead, language, block in steps(text):
        if file := re.search(r"(Save \w+ as|Add this to the end of) `(\S+)`:$", lead):
            mode = "w" if file[1].startswith("Save") else "a"
            with open(folder / file[2], mode, encoding="utf-8") as saved:
                saved.write(block)
        elif language == "sh":
            done = subprocess.run(
                ["bash", "-ec", block],
                cwd=folder,
                env=variables,
                capture_output=True,
                encoding="utf-8",
                timeout=900,
            )
            print(printed := f"$ {block}{done.stdout}{done.stderr}")
            assert done.returncode == 0
            assert "warning" not in printed.lower()
        else:
            assert language == "text", f"the reader is not told what to do with:\n{block}"
            shown = {form(line) for line in block.splitlines() if line != "..."}
            assert shown <= {form(line) for line in printed.splitlines()}
    named = re.findall(r"`(results/\S+)`", text)
    assert [name for name in named if not (folder / name).exists()] == []


def commands_of_this_checkout(folder):
    python = f"PYTHONPATH={shlex.quote(str(ROOT))} exec {shlex.quote(sys.executable)}"
    for name, command in {"python": python, "jaxcomb": f"{python} -m jaxcomb"}.items():
        (folder / name).write_text(f'#!/bin/bash\n{command} "$@"\n')
        (folder / name).chmod(0o755)
    return folder


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The reader's folder and variables, after all the steps that need no cluster."""
    if venv := os.environ.get("TUTORIAL_VENV"):
        commands = Path(venv, "bin").absolute()
    else:
        commands = commands_of_this_checkout(tmp_path_factory.mktemp("bin"))
    variables = USERS_VARIABLES | {
        "PATH": f"{commands}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": "",
        "XDG_CACHE_HOME": str(tmp_path_factory.mktemp("cache")),
    }
    follow(AT_HOME, folder := tmp_path_factory.mktemp("study"), variables)
    return folder, variables


def test_the_readers_policy_wins_at_the_setting_shown(study):
    folder, _ = study
    ranking = (folder / "results/study/table.tex").read_text("utf-8")
    first = re.search(r"^(Bernstein|CUCB|ESCB-2).*", ranking, re.M)
    assert first[1] == "Bernstein"
    assert re.search(r"= 0\.1\b", first[0])


@needs_slurm
def test_the_cluster_step_works(study):
    follow(ON_THE_CLUSTER, *study)
