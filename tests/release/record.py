"""What a release offers and computes, in a form that can be stored and compared.

To record a release, put its experiment files and its pages' examples in a new folder beside this
file, and run ``python tests/release/record.py FOLDER`` with that release on the path. A folder that
is recorded is never written again.
"""

import inspect
import json
import sys
import tempfile
import zlib
from pathlib import Path

import numpy as np
import typer

import jaxcomb as jc
from jaxcomb import cli

HORIZON, SEEDS, MOST_RUNS = 200, 8, 64
# The members that the pages describe. A class may have others, which are internal.
DESCRIBED = """
    init select update check diagnostics warning label feedback tuning monotone choose bonus leads
    d m size items enumerate argmax project mu_min lambda_min attribute list_arms oracle dag
    means sample family costs stationary arms horizon sign best_arm
    mean stderr interval to_xarray values columns rows vector matrix check_range where
"""


def parameters(function):
    """Each parameter's name, kind and default."""
    listed = inspect.signature(function).parameters.values()
    return [
        f"{p.name} {p.kind.name}" + ("" if p.default is p.empty else f" = {_shown(p.default)}")
        for p in listed
    ]


def _shown(default):
    return (
        repr(default)
        if isinstance(default, str | float | int | tuple | None)
        else type(default).__name__
    )


def interface():
    """Map each public name, and each command, to its parameters."""
    found = {"Table": jc.read_table.__globals__["Table"]}
    for prefix, module in [("", jc), *((f"{n}.", getattr(jc, n)) for n in jc.__all__)]:
        if inspect.ismodule(module):
            found |= {prefix + name: getattr(module, name) for name in module.__all__}
    for name, cls in list(found.items()):
        members = DESCRIBED.split() if inspect.isclass(cls) else []
        found |= {f"{name}.{m}": getattr(cls, m) for m in members if hasattr(cls, m)}
    del found["Table"]  # users get one from `read_table`, and never build one
    record = {name: parameters(value) if callable(value) else [] for name, value in found.items()}
    for name, command in typer.main.get_command(cli.app).commands.items():
        flags = [f"{flag} KEYWORD_ONLY = {p.default}" for p in command.params for flag in p.opts]
        record[f"jaxcomb {name}"] = flags
    return record


def checksum(pulls):
    return zlib.crc32(np.nan_to_num(pulls).astype("<i8").tobytes())


def runs_of_file(file, out):
    """Run a short form of an experiment. Return a checksum of each run's pulls, by policy."""
    options = ["--horizon", HORIZON, "--seeds", SEEDS, "--workers", 1, "--out", out]
    assert cli.invoke(["run", str(file), *map(str, options)]) == 0
    pulls = jc.load(out).pulls
    rows = {
        str(p): pulls.sel(policy=p).values.reshape(-1, pulls.shape[-1]) for p in pulls.policy.values
    }
    return {
        p: [checksum(run) for run in runs[:: -(-len(runs) // MOST_RUNS)]]
        for p, runs in rows.items()
    }


def other_runs():
    """What the experiment files leave out: two policies, three families, two oracles, and jumps."""
    P, E, theta, small = jc.policies, jc.envs, np.linspace(0.2, 0.8, 9), jc.arms.Matchings(3)
    grid, wide = jc.arms.GridPaths(8), jc.arms.Matchings(7)
    return {
        "OSMD": (P.OSMD(), small, E.Bernoulli(theta**2), {}),
        "FPLTrIX": (P.FPLTrIX(), small, E.Bernoulli(theta**2, costs=True), {}),
        "Poisson": (P.ESCB1(), small, E.Poisson(theta**2), {}),
        "Exponential": (P.KLCUCB(), small, E.Exponential(theta**2, costs=True), {}),
        "grid": (P.CombLinTS(), grid, E.Gaussian(np.sin(np.arange(grid.d))), {}),
        "assignment": (P.CUCB(), wide, E.Bernoulli(np.sin(np.arange(wide.d)) ** 2), {}),
        "jumps": (
            P.ESCB2(),
            small,
            E.Bernoulli(theta**2),
            {"fast_forward": True, "horizon": 10**5},
        ),
    }


def runs_of_call(name):
    *parts, options = other_runs()[name]
    result = jc.simulate(*parts, **{"horizon": HORIZON, "seeds": 32, "threads": 1} | options)
    return {result.label: [checksum(run) for run in result.pulls]}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    runs = {name: runs_of_call(name) for name in other_runs()}
    for file in sorted(folder.glob("experiments/*.toml")):
        with tempfile.TemporaryDirectory() as out:
            runs[file.name] = runs_of_file(file, out)
    for name, record in [("interface", interface()), ("runs", runs)]:
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items()]
        with (folder / f"{name}.json").open("x") as stored:
            stored.write("{\n" + ",\n".join(lines) + "\n}\n")
