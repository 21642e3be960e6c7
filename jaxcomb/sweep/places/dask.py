"""Shards on a Dask cluster."""

import contextlib
from collections.abc import Iterator

from jaxcomb.backend.devices import cores
from jaxcomb.sweep.driver import Place


@contextlib.contextmanager
def on_dask(scheduler: str | None, workers: int | None) -> Iterator[Place]:
    """A client of the scheduler, or of a new cluster on this machine if none is given."""
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--on dask needs Dask: pip install 'jaxcomb[dask]'.") from None
    local = {
        "n_workers": workers or cores(),
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    try:
        client = Client(scheduler, timeout=10) if scheduler else Client(**local)
    except OSError as error:
        raise ValueError(f"no Dask scheduler answers at {scheduler}: {error}") from error
    with client:
        # Clusters grow and shrink, so their threads are counted each time.
        yield (
            client.get_executor(pure=False),
            lambda: workers or max(1, sum(client.nthreads().values())),
        )
