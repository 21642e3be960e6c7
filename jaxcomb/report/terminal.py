"""What the commands print."""

import contextlib
import inspect
import math
import shlex
import sys
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from rich import box
from rich.console import Console
from rich.progress import Progress as Bar
from rich.progress import TimeElapsedColumn
from rich.table import Table

from jaxcomb.backend import devices, switch
from jaxcomb.experiment import keys, registry
from jaxcomb.report.labels import describe, printable
from jaxcomb.sweep.driver import Progress
from jaxcomb.sweep.manifest import BOUNDS, Shard
from jaxcomb.sweep.plan import Plan
from jaxcomb.sweep.store import Status, Store
from jaxcomb.testing.selftest import HORIZON, Finding
from jaxcomb.version import __version__

_MOST_ROWS = 60
_MOST_ERRORS = 5
# About what Python, JAX and one compiled program take.
_PROCESS_BYTES = 500e6
_LOG_SECONDS = 30


def _console(stderr: bool = False) -> Console:
    """Labels are users' text, so nothing is read as markup. Only a terminal has a width."""
    width = None if (sys.stderr if stderr else sys.stdout).isatty() else 200
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False, width=width)


def say(text: str, stderr: bool = False) -> None:
    print(text, file=sys.stderr if stderr else sys.stdout, flush=True)


def command(name: str, folder: Path) -> str:
    return shlex.join(["jaxcomb", name, str(folder)])


def _show_table(headings: list[str], rows: list[list[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for number, heading in enumerate(headings):
        table.add_column(printable(heading), justify="right" if number else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(printable, row))
    _console().print(table)


def show_readings(*lines: str) -> None:
    for line in lines:
        say(printable(line))


def show_summary(summary: Any) -> None:
    from jaxcomb.report.summary import display_rows  # Only now is pandas needed.

    headings, rows, caption = display_rows(summary, _MOST_ROWS)
    say(f"{caption}.")
    _show_table(headings, rows)
    for note in summary.attrs["notes"].splitlines():
        say(printable(note))
    if summary.attrs["missing"]:
        say(f"Unfinished. Missing: {printable(summary.attrs['missing'])}.")


def show_plan(store: Store, plan: Plan, status: Status) -> None:
    manifest = store.manifest
    shards = Counter(shard.part for shard in manifest.shards())
    seeds, rows = len(manifest.seed_values), []
    for part in manifest.policies:
        points = math.prod(manifest.shape(part))
        rows.append(
            [part.label, *(f"{n:,}" for n in (points, seeds, points * seeds, shards[part.name]))]
        )
    _show_table(["policy", "points", "seeds", "runs", "shards"], rows)
    for_bounds = f", {shards[BOUNDS]:,} of them for the bounds" if shards[BOUNDS] else ""
    say(f"{manifest.runs:,} runs in {shards.total():,} shards{for_bounds}.")
    if status.done:
        say(f"{len(status.done):,} shards are done already.")
    say(f"Memory: about {_size(_PROCESS_BYTES + plan.memory)} for each worker.")
    say(f"Disk: about {_size(plan.disk)}.")


def _size(count: float) -> str:
    power = min(max(int(math.log(max(count, 1), 1000)), 1), 4)
    return f"{float(f'{count / 1000**power:.2g}'):g} {' kMGT'[power]}B"


def show_status(store: Store, status: Status, debug: bool, errors_to_stderr: bool = False) -> None:
    counts = {group: Counter(s.part for s in shards) for group, shards in vars(status).items()}
    groups = [group for group in counts if counts[group] or group == "done"]
    rows = [
        [part.label, *(f"{counts[group][part.name]:,}" for group in groups)]
        for part in store.manifest.parts
    ]
    _show_table(["shards of", *groups], rows)
    done = sum(shard.runs for shard in status.done)
    say(f"{done:,} of {store.manifest.runs:,} runs are done.")
    for shard in status.damaged[:_MOST_ERRORS]:
        say(f"Damaged: {store.result_path(shard)}")
    show_errors(store, status, debug, errors_to_stderr)
    if status.pending:
        say(f"To do the rest, repeat `jaxcomb run`, or use: {command('work', store.folder)}")


def show_errors(store: Store, status: Status, debug: bool, to_stderr: bool) -> None:
    """Each distinct error once, and where to read its traceback, which `debug` also shows."""
    alike: dict[tuple[str, str], list[Shard]] = {}
    for shard, text in status.failed.items():
        alike.setdefault((shard.part, text.partition("\n")[0]), []).append(shard)
    for (part, message), shards in list(alike.items())[:_MOST_ERRORS]:
        count = f"{len(shards):,} shard{'s' * (len(shards) > 1)}"
        say(printable(f"{store.manifest.part(part).label} failed in {count}: {message}"), to_stderr)
        say(f"  The traceback is in {store.error_path(shards[0])}", to_stderr)
        for line in status.failed[shards[0]].splitlines()[2:] if debug else ():
            say(printable(line), to_stderr)


@contextlib.contextmanager
def progress_bar(store: Store, status: Status, saves: bool = True) -> Iterator[Progress]:
    """A bar on a terminal, and a line now and then in a log."""
    fractions = dict.fromkeys(status.done, 1.0)
    total, console = store.manifest.runs, _console(stderr=True)
    done, logged = float(sum(shard.runs for shard in status.done)), time.monotonic()
    say(f"{total:,} runs; {len(status.pending):,} shards to do.", stderr=True)
    columns = (*Bar.get_default_columns(), TimeElapsedColumn())
    bar = Bar(*columns, console=console, transient=True, disable=not console.is_terminal)
    task = bar.add_task("running", total=total, completed=int(done))

    def progress(shard: Shard, fraction: float) -> None:
        nonlocal done, logged
        done += shard.runs * (fraction - fractions.get(shard, 0.0))
        fractions[shard] = fraction
        bar.update(task, completed=done)
        if bar.disable and time.monotonic() > logged + _LOG_SECONDS:
            say(f"{done / total:.0%} done.", stderr=True)
            logged = time.monotonic()

    try:
        with bar:
            yield progress
    except (KeyboardInterrupt, SystemExit):
        fate = "The same command goes on from here" if saves else "The job goes on"
        say(f"Stopped. {fate}.", stderr=True)
        raise


def show_selftest(findings: Iterator[Finding]) -> bool:
    """Print each finding as it comes. Return whether all passed."""
    paths = ", ".join(path.name for path in switch.ALL if path.on and not path.everywhere)
    say(f"jaxcomb {__version__} with JAX {jax.__version__}, on {devices.describe()}")
    say(f"Fast paths: {paths or 'none, so this is the plain program'}")
    say(f"Mean regret after {HORIZON:,} rounds on 5×5 matchings:")
    passed = True
    for found in findings:
        passed &= found.passed
        say(
            f"  {found.label:8} {'ok' if found.passed else 'WRONG':5} {found.regret:7,.1f}, "
            f"expected {found.expected:7,.1f} ± {found.allowed:<5.1f} {found.seeds:5,} seeds, "
            f"{found.rounds_per_second:11,.0f} rounds a second"
            + ("" if found.repeats else "; two equal runs gave different results")
        )
    say("All is as expected." if passed else "Do not trust results from this device.")
    return passed


def show_facts(point: dict[str, Any], facts: dict[str, str]) -> None:
    if point:
        say(f"\n{describe(point)}")
    width = max(map(len, facts))
    for name, value in facts.items():
        say(f"{'  ' * bool(point)}{name:{width}}  {value}")


def show_kinds() -> None:
    for section, heading in (("policies", "[[policies]]"), ("arms", "[arms]"), ("env", "[env]")):
        say(heading)
        for cls in registry.kinds(section).values():
            arguments = ", ".join(map(_argument, keys.parameters(cls).values()))
            say(f"  {cls.__name__}({arguments})")
            say(f"      {(inspect.getdoc(cls) or '').partition(chr(10))[0]}")
        say("")
    say('A kind is a name above, in any letter case, or "package.module:Class" for your own.')


def _argument(parameter: inspect.Parameter) -> str:
    if parameter.default is parameter.empty:
        return parameter.name
    is_policy = registry.takes_policy(parameter) and parameter.default is not None
    shown = f"{type(parameter.default).__name__}()" if is_policy else repr(parameter.default)
    return f"{parameter.name}={shown}"
