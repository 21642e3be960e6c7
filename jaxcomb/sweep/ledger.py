"""Which shards are known to be sound, so that nobody reads them again just to find that out."""

import contextlib
from pathlib import Path
from typing import NamedTuple

from jaxcomb.sweep.durable import read_bytes

LEDGER = "checked.txt"


class Receipt(NamedTuple):
    stamp: str  # changes whenever the shard's file does
    seconds: float  # a worker's time on the shard, or 0 if that is not known
    ended: float  # when, in seconds since 1970


class Ledger:
    """A file with a line for each time that a shard was checked. A shard's last line counts.

    Workers append to it without a lock. If a line is lost or garbled, that shard is only read once
    more.
    """

    def __init__(self, folder: Path) -> None:
        self._path = folder / LEDGER
        self.receipts: dict[str, Receipt] = {}
        self._unsaved: dict[str, Receipt] = {}

    def refresh(self) -> None:
        for line in (read_bytes(self._path) or b"").decode(errors="replace").splitlines():
            with contextlib.suppress(ValueError):
                name, stamp, seconds, ended = line.split()
                self.receipts[name] = Receipt(stamp, float(seconds), float(ended))
        self.receipts |= self._unsaved

    def vouches(self, name: str, stamp: str) -> bool:
        return name in self.receipts and self.receipts[name].stamp == stamp

    def note(self, name: str, receipt: Receipt) -> None:
        self.receipts[name] = self._unsaved[name] = receipt

    def withdraw(self, name: str) -> None:
        """Stop vouching for a shard that a reader found damaged, even if its stamp is the same."""
        if name in self.receipts and not self.vouches(name, "damaged"):
            self.note(name, Receipt("damaged", 0, 0))
            self.save()

    def save(self) -> None:
        unsaved = self._unsaved.copy()
        lines = [f"{name} {r.stamp} {r.seconds:.3f} {r.ended:.3f}\n" for name, r in unsaved.items()]
        if lines:
            with contextlib.suppress(OSError), self._path.open("a") as file:  # It may be read-only.
                file.write("".join(lines))
                for name in unsaved:
                    self._unsaved.pop(name, None)
