"""Many runs, in tiles of runs and chunks of rounds, on every core or device."""

import contextlib
import math
import queue
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from jaxcomb.arms import ArmSet
from jaxcomb.backend import switch
from jaxcomb.backend.devices import compiled, worker_devices
from jaxcomb.envs import Environment
from jaxcomb.numerics.checks import check_choice, whole_number
from jaxcomb.policies import Policy
from jaxcomb.pytrees import from_words, to_words
from jaxcomb.simulation import jumping, stepping
from jaxcomb.simulation.batch import Batch, checkpoint_rounds, seed_list
from jaxcomb.simulation.result import Result
from jaxcomb.simulation.run import check_parts, check_steppable

CHUNK_SECONDS = 0.15  # a compiled call cannot be interrupted, so each is kept about this short
STEP_SECONDS = 0.5
RECORD_BLOCK = 64  # records are padded to a multiple of this, so that horizons share a compilation


def simulate(
    policy: Policy,
    arms: ArmSet,
    env: Environment,
    *,
    horizon: int,
    seeds: int | Sequence[int] = 1,
    checkpoints: int | Sequence[int] = 64,
    fast_forward: bool = False,
    threads: int | None = None,
    progress: Callable[[float], object] | None = None,
) -> Result:
    """Run a policy for every seed, on every instance.

    The leading axes of the environment's and the policy's numbers broadcast together, as in NumPy,
    and become the leading axes of the result.

    Args:
        horizon: The number of rounds.
        seeds: A count, or a list. A run's random stream depends on its seed alone.
        checkpoints: The rounds at which to record, or at most how many, in geometric progression.
            The horizon is always the last.
        fast_forward: Jump over rounds whose arm is already certain. The law is the same, but the
            draws differ. For index policies on Bernoulli environments.
        threads: How many tiles run at once. The default is one for each core or accelerator.
        progress: Called now and then with the fraction that is done.
    """
    simulation = Simulation(policy, arms, env, horizon, seeds, checkpoints, fast_forward, threads)
    simulation.step(math.inf, progress)
    return simulation.result()


class Simulation:
    """A call of `simulate` that can be paused, saved and restored. It takes the same arguments."""

    def __init__(
        self,
        policy: Policy,
        arms: ArmSet,
        env: Environment,
        horizon: int,
        seeds: int | Sequence[int] = 1,
        checkpoints: int | Sequence[int] = 64,
        fast_forward: bool = False,
        threads: int | None = None,
    ) -> None:
        horizon = whole_number("horizon", horizon)
        check_choice("fast_forward", fast_forward, False, True)
        check_parts(policy, arms, env, horizon)
        if not fast_forward:
            check_steppable(horizon)
        self._engine: Any = jumping if fast_forward and jumping.can_jump(policy, env) else stepping
        self.rounds = checkpoint_rounds(horizon, checkpoints)
        self._padded_rounds = np.pad(self.rounds, (0, -len(self.rounds) % RECORD_BLOCK), "edge")
        self._policy, self._env = policy, env
        self._batch = Batch(policy, arms, env, horizon, seed_list(seeds))
        self._x64 = fast_forward or bool(jax.enable_x64.value)
        self._devices = worker_devices(
            None if threads is None else whole_number("threads", threads)
        )
        self._plain = switch.is_plain()
        self._tile_size = 0  # chosen on first use, since that traces the policy
        self._running: dict[int, Any] = {}
        self._finished: dict[int, dict[str, np.ndarray]] = {}
        self._played: dict[int, float] = {}
        self._effort = 4

    @contextlib.contextmanager
    def _settings(self, device: Any) -> Iterator[None]:
        """JAX keeps these for each thread, so a worker must set them again."""
        with jax.enable_x64(self._x64), jax.default_device(device), switch.plain(self._plain):
            yield

    @property
    def _tiles(self) -> int:
        if not self._tile_size:
            # Under a worker's settings, so that it finds this trace in JAX's cache.
            with self._settings(self._devices[0]):
                self._tile_size = self._batch.tile_size(len(self._devices), len(self.rounds))
        return math.ceil(self._batch.runs / self._tile_size)

    @property
    def done(self) -> bool:
        return len(self._finished) == self._tiles

    @property
    def fraction(self) -> float:
        """The share of all rounds that has been played."""
        return sum(list(self._played.values())) / self._tiles

    def step(
        self, seconds: float = STEP_SECONDS, progress: Callable[[float], object] | None = None
    ) -> None:
        """Work for about so long, or until all is done."""
        waiting: queue.SimpleQueue[int] = queue.SimpleQueue()
        for tile in range(self._tiles):
            if tile not in self._finished:
                waiting.put(tile)
        compiled(self._engine.advance)  # before the threads, which would each make their own
        deadline, stop = time.monotonic() + seconds, threading.Event()

        def work(device: Any) -> None:
            with self._settings(device):
                paused = False
                while not paused:
                    try:
                        tile = waiting.get_nowait()
                    except queue.Empty:
                        return
                    setup = jax.device_put(self._setup(tile))
                    while tile not in self._finished and not paused:
                        self._advance(tile, setup)
                        paused = stop.is_set() or time.monotonic() > deadline

        with ThreadPoolExecutor(len(self._devices)) as pool:
            try:
                pending = {pool.submit(work, device) for device in self._devices}
                while pending:
                    finished, pending = wait(pending, 0.2, FIRST_EXCEPTION)
                    for future in finished:
                        future.result()
                    if progress:
                        progress(self.fraction)
            finally:
                stop.set()

    def _setup(self, tile: int) -> Any:
        # The last tile repeats the last run, so that every tile has one shape.
        runs = tile * self._tile_size + np.arange(self._tile_size)
        return self._batch.setup(np.minimum(runs, self._batch.runs - 1))

    def _advance(self, tile: int, setup: Any) -> None:
        """Run one chunk of a tile."""
        arguments = setup, self._batch.axes, self._padded_rounds
        state = self._running.get(tile) or self._engine.start(*arguments)
        effort, began = self._effort, time.perf_counter()
        state = compiled(self._engine.advance)(*arguments, state, np.asarray(effort))
        played = np.asarray(state.round)
        ratio = CHUNK_SECONDS / (time.perf_counter() - began)
        self._played[tile] = float(played.mean() / self.rounds[-1])
        if played.min() < self.rounds[-1]:
            self._effort = min(max(int(effort * min(ratio, 8)), 1), 1 << 24)
            self._running[tile] = state
            return
        curves = {f"diagnostic.{name}": row for name, row in state.record.diagnostics.items()}
        curves["regret"] = state.record.regret
        outputs = {name: np.asarray(row)[: len(self.rounds)].T for name, row in curves.items()}
        self._finished[tile] = {**outputs, "pulls": np.asarray(state.run.pulls).T}
        self._running.pop(tile, None)

    def save(self) -> dict[str, np.ndarray]:
        """Return plain arrays from which `restore` goes on."""
        arrays = {"shape": np.array([self._tiles, self._tile_size])}
        for tile, outputs in self._finished.items():
            arrays |= {f"finished.{tile}.{name}": values for name, values in outputs.items()}
        for tile, state in self._running.items():
            for i, leaf in enumerate(jax.tree.leaves(state)):
                arrays[f"running.{tile}.{i}"] = np.asarray(to_words(leaf))
        return arrays

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Go on from what a simulation with the same arguments saved, or raise a ValueError."""
        if np.asarray(arrays.get("shape")).tolist() != [self._tiles, self._tile_size]:
            raise ValueError("the saved state has other tiles than this simulation")
        groups: dict[str, dict[int, dict[str, np.ndarray]]] = {"finished": {}, "running": {}}
        for label in arrays.keys() - {"shape"}:
            kind, tile, name = label.split(".", 2)
            groups[kind].setdefault(int(tile), {})[name] = arrays[label]
        self._running = {tile: self._rebuild(saved) for tile, saved in groups["running"].items()}
        self._finished = groups["finished"]
        self._played = dict.fromkeys(self._finished, 1.0)
        for number, state in self._running.items():
            self._played[number] = float(np.mean(np.asarray(state.round)) / self.rounds[-1])

    def _rebuild(self, saved: dict[str, np.ndarray]) -> Any:
        with self._settings(self._devices[0]):
            fresh = self._engine.start(self._setup(0), self._batch.axes, self._padded_rounds)
            expected, structure = jax.tree.flatten(fresh)
            leaves: list[Any] = [saved.get(str(i)) for i in range(len(saved))]
            plain = map(to_words, expected)
            if [(np.shape(x), getattr(x, "dtype", None)) for x in leaves] != [
                (x.shape, x.dtype) for x in plain
            ]:
                raise ValueError("the saved state does not fit this simulation's policy")
            return jax.tree.unflatten(structure, map(from_words, leaves, expected))

    def result(self) -> Result:
        """Gather the finished tiles. Raise if the policy failed, and pass on its warning."""
        batch = self._batch

        def gather(name: str) -> np.ndarray:
            values = np.concatenate([self._finished[tile][name] for tile in range(self._tiles)])
            wide = values[: batch.runs].astype(float if values.dtype.kind == "f" else np.int64)
            return wide.reshape(*batch.shape, len(batch.seeds), -1)

        outputs = {name: gather(name) for name in sorted(self._finished[0])}
        regret, pulls = outputs.pop("regret"), outputs.pop("pulls")
        if np.isnan(regret).any():
            *_, seed, checkpoint = np.argwhere(np.isnan(regret))[0]
            raise FloatingPointError(
                f"{self._policy.label} chose no arm by round {self.rounds[checkpoint]:,} with seed "
                f"{batch.seeds[seed]}, which happens when its scores are NaN"
            )
        diagnostics = {name.removeprefix("diagnostic."): row for name, row in outputs.items()}
        if message := self._policy.warning(diagnostics):
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        parts = self._policy, batch.arms, self._env
        return Result(regret, self.rounds, pulls, diagnostics, batch.seeds, *parts)
