"""Small experiments. They share one shape, so that little is compiled."""

import multiprocessing
import sys
import time
from pathlib import Path

import jax

import jaxcomb as jc
from jaxcomb.backend import devices, gpus
from jaxcomb.cli import invoke
from jaxcomb.sweep import compute
from jaxcomb.sweep.ledger import LEDGER
from jaxcomb.sweep.places import local
from jaxcomb.sweep.run import commit, prepare

ROOT = Path(__file__).parents[2]

SMALL = """
horizon = 200
seeds = 8
runs_per_shard = 8
bounds = false
arms = { kind = "msets", d = 4, m = 2 }
env = { kind = "bernoulli", theta = { best = 0.7, rest = 0.5 } }
policies = [{ kind = "cucb" }]
"""

LONG = """
horizon = 10_000
seeds = 8
runs_per_shard = 8
bounds = false
arms = { kind = "msets", d = 4, m = 2 }
env = { kind = "bernoulli", theta = { best = 0.7 } }
policies = ["tests.sweep.helpers:Unhurried"]
grid = { "env.theta.rest" = { linear = [0.1, 0.6], count = 12 } }
"""


@jc.pytree
class Unhurried(jc.policies.CUCB):
    """Pauses at the end of each shard, so that a test can step in on any machine."""

    def warning(self, diagnostics):
        time.sleep(0.15)


OWN_POLICIES = '''
import jax.numpy as jnp

import jaxcomb as jc

FIRST = 0


@jc.pytree
class Fixed(jc.policies.Policy):
    """Always plays items FIRST and `other`."""

    other: int = 3

    def init(self, problem, key):
        return jnp.zeros(())

    def select(self, problem, state, key):
        items = jnp.arange(problem.arms.d)
        return (items == FIRST) | (items == self.other), state

    def update(self, problem, state, arm, feedback):
        return state


@jc.pytree
class Broken(Fixed):
    def update(self, problem, state, arm, feedback):
        raise ValueError("a bug of my own")
'''


def write(folder, text=SMALL, **changes):
    """Write the experiment, with each keyword replacing or adding a line."""
    lines = [line for line in text.splitlines() if line.partition(" =")[0] not in changes]
    lines += [f"{key} = {value}" for key, value in changes.items() if value is not None]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "test.toml").write_text("\n".join(lines), encoding="utf-8")
    return folder / "test.toml"


def planned(folder, text=SMALL, **changes):
    """A results folder with its manifest, and nothing run."""
    store, plan = prepare(write(folder, text, **changes), folder / "out", horizon=None, seeds=None)
    commit(store, plan)
    return store


def tuned(policies, values):
    """The lines for so many policies, each with its own axis of so many values."""
    tables = [f'{{ kind = "cucb", label = "p{i}" }}' for i in range(policies)]
    axes = [
        f'"policies.p{i}.alpha" = {list(range(i * values + 1, (i + 1) * values + 1))}'
        for i in range(policies)
    ]
    return {"policies": f"[{', '.join(tables)}]", "grid": f"{{ {', '.join(axes)} }}"}


class Counting(local.InProcess):
    def __init__(self):
        self.shards = set()

    def submit(self, function, key, job, shard, state):
        self.shards.add(shard)
        return super().submit(function, key, job, shard, state)


def run(folder, **changes):
    """Run into `out`, and return the shards that were worked on."""
    executor = Counting()
    jc.run_sweep(write(folder, **changes), folder / "out", executor=executor, workers=1)
    return sorted(executor.shards, key=lambda shard: shard.name)


def files(folder):
    """What `contents` gives, with what shows whether a file was written again."""
    return {
        name: (content, (folder / name).stat().st_mtime_ns)
        for name, content in contents(folder).items()
    }


def contents(folder, pattern="**/*"):
    """The files' bytes, but for the ledger's, which hold times."""
    paths = [path for path in folder.glob(pattern) if path.is_file() and path.name != LEDGER]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def start(*arguments, prepare=None):
    """Start a command in a process of its own, forked from one that has only done the imports."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    process = context.Process(target=_with_short_slices, args=[list(map(str, arguments)), prepare])
    process.start()
    return process


def _with_short_slices(arguments, prepare):
    compute.SLICE_SECONDS = 0
    if prepare:
        prepare()
    sys.exit(invoke(arguments))


def mock_a_gpu(patch=setattr):
    """Plan and batch as for a GPU of 80 GB that this process holds. The CPU does the work."""
    jax.devices()
    patch(gpus, "_visible", lambda: ["0"])
    patch(devices, "on_gpu", lambda: True)
    patch(devices, "device_bytes", lambda: 80 * 10**9)


def wait_until(condition, seconds=180, pause=0.005):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(pause)
    return value
