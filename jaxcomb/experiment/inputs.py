"""The files that an experiment reads, each parsed once."""

import hashlib
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, StringConstraints

_NAMED_GRAPH = "topohub:"

# A name that cannot lead out of the folder.
FileName = Annotated[str, StringConstraints(pattern=r"^[a-z0-9][a-z0-9.-]*$")]


class Input(BaseModel):
    """A file or a named graph that the experiment reads."""

    sha256: str
    stored_as: FileName | None = None
    readings: list[str] = []  # how it was read, a line for each use; release 0.1 kept none


class Inputs:
    """Reads files by the names that the experiment gives them, and remembers which."""

    def __init__(self, locate: Callable[[str], Path]) -> None:
        self._locate = locate
        self._parsed: dict[tuple[str, str], Any] = {}
        self.named_checksums: dict[str, str] = {}
        self._readings: dict[str, list[str]] = {}
        self.tell: Callable[[str], None] | None = None  # is given each new line of `note`

    def read(self, reader: Callable[..., Any], name: str, options: dict[str, Any]) -> Any:
        key = (name, json.dumps([reader.__name__, options], sort_keys=True))
        if key not in self._parsed:
            self._parsed[key] = reader(name if _is_named(name) else self._locate(name), **options)
            if _is_named(name):
                edges = list(self._parsed[key].edges(data=True))
                text = json.dumps(edges, sort_keys=True, default=str)
                self.named_checksums[name] = sha256(text.encode())
        return self._parsed[key]

    def note(self, name: str, reading: str) -> None:
        """Keep a line that says how an input was read."""
        if (line := f"Read {name}: {reading}.") not in self._readings.setdefault(name, []):
            self._readings[name].append(line)
            if self.tell:
                self.tell(line)

    def snapshot(self) -> tuple[dict[str, Input], dict[str, bytes]]:
        """The record of all that was read, and the files' bytes."""
        records = {name: Input(sha256=value) for name, value in self.named_checksums.items()}
        files = {}
        for name, _ in self._parsed:
            if name not in records:
                files[name] = self._locate(name).read_bytes()
                checksum = sha256(files[name])
                # Readers go by the suffixes. The rest of the name is the user's, so it stays out.
                suffixes = re.findall(r"(?:\.[a-z0-9]{1,8}){0,2}$", name.lower())[0]
                records[name] = Input(sha256=checksum, stored_as=checksum[:16] + suffixes)
        for name, record in records.items():
            record.readings = self._readings.get(name, [])
        return records, files


def sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def digest(value: Any) -> str:
    """A short fingerprint of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


def _is_named(name: str) -> bool:
    return name.lower().startswith(_NAMED_GRAPH)
