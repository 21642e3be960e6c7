"""The files of a report. It replaces and removes its own, and never a user's."""

import itertools
import re
import warnings
from pathlib import Path

from jaxcomb.sweep.durable import read_bytes, write_bytes

RECORD = "report-files.txt"
# Release 0.1 wrote these and kept no record, so they are taken to be ours.
_FIRST = r"summary\.csv|report\.html|(regret|line-|heatmap-|ratio-|diagnostic).*"


class Outputs:
    """The report's files in a folder, which has a record of their names.

    Only a sweep's `own` folder can hold a report from before there was a record.
    """

    def __init__(self, folder: Path, own: bool) -> None:
        self._unrecorded = own and not (folder / RECORD).exists()
        self._folder, self._today = folder, set[str]()
        self._before = set((read_bytes(folder / RECORD) or b"").decode(errors="replace").split())

    def claim(self, name: str) -> Path:
        """Return the path to write to, once any file of the user's is out of the way."""
        path = self._folder / name
        self._today.add(name)
        if name not in self._before:
            if path.exists() and not (self._unrecorded and re.fullmatch(_FIRST, name)):
                names = (path.with_stem(f"{path.stem}-yours{n or ''}") for n in itertools.count())
                kept = path.rename(next(free for free in names if not free.exists()))
                warnings.warn(
                    f"The report needs {path}, so yours is now {kept.name}.", stacklevel=2
                )
            self._record(self._before | self._today)
        return path

    def write(self, name: str, content: bytes) -> None:
        write_bytes(self.claim(name), content)

    def remove_the_rest(self) -> None:
        """Remove what an earlier report wrote and this one did not: it would pass for today's."""
        for path in self._folder.iterdir():
            if path.name in self._before - self._today:
                path.unlink(missing_ok=True)
        self._record(self._today)

    def _record(self, names: set[str]) -> None:
        write_bytes(self._folder / RECORD, "".join(f"{name}\n" for name in sorted(names)).encode())
