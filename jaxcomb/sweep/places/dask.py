"""Shards on a Dask cluster."""

import contextlib
import itertools
from collections.abc import Iterator

from jaxcomb.backend import gpus
from jaxcomb.backend.devices import cores
from jaxcomb.sweep.driver import Place


@contextlib.contextmanager
def on_dask(
    scheduler: str | None, workers: int | None, device: str | None = None
) -> Iterator[Place]:
    """A client of the scheduler, or of a new cluster on this machine if none is given."""
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--on dask needs Dask: pip install 'jaxcomb[dask]'.") from None
    local = {
        "n_workers": workers or (0 if scheduler else len(gpus.find(device))) or cores(),
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    try:
        client = Client(scheduler, timeout=10) if scheduler else Client(**local)
    except OSError as error:
        raise ValueError(f"no Dask scheduler answers at {scheduler}: {error}") from error
    ranks: dict[str, int] = {}

    def width() -> int:
        """Clusters grow and shrink, so their threads are counted each time."""
        threads = client.nthreads()
        for gone in ranks.keys() - threads:
            del ranks[gone]
        for address in sorted(threads.keys() - ranks):
            used = {rank for other, rank in ranks.items() if _host(other) == _host(address)}
            ranks[address] = next(rank for rank in itertools.count() if rank not in used)
            with contextlib.suppress(OSError, KeyError):  # It may have gone already.
                client.run(gpus.take, device, ranks[address], workers=[address], on_error="ignore")
        return workers or max(1, sum(threads.values()))

    with client:
        yield client.get_executor(pure=False), width


def _host(address: str) -> str:
    return address.rpartition(":")[0]
