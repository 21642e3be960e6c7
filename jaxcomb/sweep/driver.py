"""Hand shards to an executor, and store what comes back."""

import contextlib
import signal
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jaxcomb.experiment import user_code
from jaxcomb.experiment.inputs import sha256
from jaxcomb.sweep import compute
from jaxcomb.sweep.manifest import Shard
from jaxcomb.sweep.store import Arrays, Store

Progress = Callable[[Shard, float], None]
# An executor, and how many shards it can take at the moment.
Place = tuple[Executor, Callable[[], int]]


_MOST_UNSAVED_SECONDS = 60.0
# How long a stop waits for the slices under way. Slurm allows 30 seconds by default.
_GRACE_SECONDS = 15.0
_TRIES = 3


@dataclass
class _Task:
    shard: Shard
    state: Arrays | None
    started: float = field(default_factory=time.monotonic)
    saved: float = field(default_factory=time.monotonic)
    unsaved: bool = False
    losses: int = 0

    def is_due(self) -> bool:
        """Save often while a shard is young, and then less, to spare a shared file system."""
        now = time.monotonic()
        return now - self.saved >= min(_MOST_UNSAVED_SECONDS, (now - self.started) / 3)


def drive(
    store: Store,
    shards: list[Shard],
    executor: Executor,
    width: Callable[[], int],
    progress: Progress | None = None,
) -> None:
    """Run the shards, ``width()`` at a time.

    Ctrl-C or SIGTERM saves the runs under way, then raises KeyboardInterrupt or SystemExit.
    """
    driver = _Driver(store, executor, progress or (lambda shard, fraction: None))
    waiting = deque(shards)
    with _signals() as stop:
        try:
            while (waiting and not stop.number) or (driver.flying and not stop.is_overdue()):
                while waiting and not stop.number and len(driver.flying) < width():
                    driver.start(waiting.popleft())
                for future in wait(driver.flying, timeout=0.25, return_when=FIRST_COMPLETED).done:
                    driver.collect(future, go_on=not stop.number)
        finally:
            driver.abandon()
    if stop.number:
        raise KeyboardInterrupt if stop.number == signal.SIGINT else SystemExit(128 + stop.number)


class _Driver:
    def __init__(self, store: Store, executor: Executor, progress: Progress) -> None:
        self._store, self._executor, self._progress = store, executor, progress
        self._job, self._key = _job(store), uuid.uuid4().hex
        self._tasks: dict[Shard, _Task] = {}
        self.flying: dict[Future[compute.Outcome], _Task] = {}

    def start(self, shard: Shard) -> None:
        if self._store.read_result(shard) is not None:  # Another process has done it meanwhile.
            self._progress(shard, 1.0)
            return
        self._tasks[shard] = _Task(shard, self._store.read_state(shard))
        self._submit(self._tasks[shard])

    def _submit(self, task: _Task, job: compute.Job | None = None) -> None:
        future = self._executor.submit(compute.advance, self._key, job, task.shard, task.state)
        self.flying[future] = task

    def collect(self, future: Future[compute.Outcome], go_on: bool) -> None:
        task = self.flying.pop(future)
        try:
            outcome = future.result()
        except Exception as error:
            # The worker was lost. That is seldom the shard's fault, so it gets more tries.
            task.losses += 1
            text = compute.error_text(error) if task.losses >= _TRIES else None
            outcome = compute.Outcome(error=text)
        if outcome.result is not None:
            self._store.write_result(task.shard, outcome.result)
        elif outcome.error is not None:
            self._store.write_error(task.shard, outcome.error)
        else:
            if outcome.state is not None:
                self._keep(task, outcome.state)
                self._progress(task.shard, outcome.fraction)
            if go_on:
                self._submit(task, self._job if outcome.state is None else None)
            return
        del self._tasks[task.shard]
        self._progress(task.shard, 1.0)

    def _keep(self, task: _Task, state: Arrays) -> None:
        task.state, task.unsaved, task.losses = state, True, 0
        if task.is_due():
            self._store.write_state(task.shard, state)
            task.saved, task.unsaved = time.monotonic(), False

    def abandon(self) -> None:
        for future in self.flying:
            future.cancel()
        for task in self._tasks.values():
            if task.unsaved and task.state is not None:
                self._store.write_state(task.shard, task.state)


def _job(store: Store) -> compute.Job:
    manifest, inputs = store.manifest, {}
    for name, record in manifest.inputs.items():
        if record.stored_as is not None:
            path = store.input_path(name)
            if not path.is_file() or sha256(content := path.read_bytes()) != record.sha256:
                raise ValueError(f"{path}, the copy of {name}, is damaged: `jaxcomb run` mends it.")
            inputs[record.stored_as] = content
    modules = user_code.sources(Path(manifest.source_folder))
    return compute.Job(manifest, store.folder.resolve() / "inputs", inputs, modules)


@dataclass
class _Stop:
    number: int = 0
    at: float = 0.0

    def handle(self, number: int, frame: Any) -> None:
        if not self.number:
            self.number, self.at = number, time.monotonic()
        # One signal can arrive twice, by the process and by its group; a later one is impatience.
        elif number == signal.SIGINT and time.monotonic() > self.at + 0.5:
            raise KeyboardInterrupt

    def is_overdue(self) -> bool:
        return bool(self.number) and time.monotonic() > self.at + _GRACE_SECONDS


@contextlib.contextmanager
def _signals() -> Iterator[_Stop]:
    stop = _Stop()
    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    before = {number: signal.signal(number, stop.handle) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
