"""The results folder. Every file appears whole or not at all, so no writer needs a lock."""

import contextlib
import json
import os
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxcomb.sweep.manifest import FORMAT, Manifest, Shard

MANIFEST = "manifest.json"
Arrays = dict[str, np.ndarray]


@contextlib.contextmanager
def atomic_file(path: Path) -> Iterator[IO[bytes]]:
    """Write under a temporary name, then sync and rename."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # Some systems cannot sync a folder.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write_bytes(path: Path, content: bytes) -> None:
    with atomic_file(path) as file:
        file.write(content)


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not path.is_file():
        raise ValueError(f"{folder} holds no sweep: it has no {MANIFEST}.")
    try:
        content = json.loads(path.read_bytes())
        if (version := content["format"]) == FORMAT:
            return Manifest.model_validate(content)
    except (ValueError, LookupError, TypeError):
        raise ValueError(
            f"{path} is damaged, or is not jaxcomb's. Put back a copy, or remove it and run the "
            "same experiment again: its finished shards are kept."
        ) from None
    raise ValueError(f"{path} has format {version}, and this jaxcomb reads format 1: upgrade it.")


@dataclass
class Status:
    """The shards of a sweep, each in exactly one group."""

    done: list[Shard] = field(default_factory=list)
    failed: dict[Shard, str] = field(default_factory=dict)
    damaged: list[Shard] = field(default_factory=list)
    started: list[Shard] = field(default_factory=list)
    missing: list[Shard] = field(default_factory=list)

    @property
    def pending(self) -> list[Shard]:
        return [*self.started, *self.damaged, *self.missing, *self.failed]


@dataclass(frozen=True)
class Store:
    """Reads and writes the shards of one folder."""

    folder: Path
    manifest: Manifest

    @classmethod
    def open(cls, folder: str | Path) -> "Store":
        return cls(Path(folder), read_manifest(Path(folder)))

    def write_inputs(self, files: dict[str, bytes]) -> None:
        for name, content in files.items():
            path = self.input_path(name)
            if not path.is_file() or path.read_bytes() != content:
                write_bytes(path, content)

    def write_manifest(self) -> None:
        text = json.dumps(self.manifest.model_dump(), indent=1, ensure_ascii=False) + "\n"
        write_bytes(self.folder / MANIFEST, text.encode())

    def input_path(self, name: str) -> Path:
        return self.folder / "inputs" / str(self.manifest.inputs[name].stored_as)

    def result_path(self, shard: Shard) -> Path:
        return self.folder / "shards" / f"{shard.name}.npz"

    def _state_path(self, shard: Shard) -> Path:
        return self.folder / "partial" / f"{shard.name}.npz"

    def error_path(self, shard: Shard) -> Path:
        return self.folder / "errors" / f"{shard.name}.txt"

    def read_result(self, shard: Shard) -> Arrays | None:
        """The shard's arrays, or None if it is missing or damaged."""
        return self._read(self.result_path(shard), shard)

    def read_state(self, shard: Shard) -> Arrays | None:
        """The last saved state of an unfinished shard, if there is a sound one."""
        return self._read(self._state_path(shard), shard)

    def has_begun(self, shard: Shard) -> bool:
        """Whether there is a file of its state or of its result, sound or not."""
        return self._state_path(shard).exists() or self.result_path(shard).exists()

    def write_result(self, shard: Shard, arrays: Arrays) -> None:
        self._write(self.result_path(shard), shard, arrays)
        self._state_path(shard).unlink(missing_ok=True)
        self.error_path(shard).unlink(missing_ok=True)

    def write_state(self, shard: Shard, arrays: Arrays) -> None:
        self._write(self._state_path(shard), shard, arrays)
        self.error_path(shard).unlink(missing_ok=True)

    def write_error(self, shard: Shard, message: str) -> None:
        write_bytes(self.error_path(shard), message.encode(errors="replace"))
        # The saved state may be what led to the error.
        self._state_path(shard).unlink(missing_ok=True)

    def status(self, shards: list[Shard] | None = None) -> Status:
        """Read and check every shard, or just the given ones."""
        status = Status()
        for shard in self.manifest.shards() if shards is None else shards:
            if self.read_result(shard) is not None:
                status.done.append(shard)
            elif (error := self._read_error(shard)) is not None:
                status.failed[shard] = error
            elif self.result_path(shard).exists():
                status.damaged.append(shard)
            elif self._state_path(shard).exists():
                status.started.append(shard)
            else:
                status.missing.append(shard)
        return status

    def tidy(self, done: list[Shard]) -> None:
        """Remove what killed or duplicate workers left behind of these finished shards."""
        names = {shard.name for shard in done}
        for pattern in ("shards/*/.*.tmp", "partial/*/*", "errors/*/*"):
            for path in self.folder.glob(pattern):
                if f"{path.parent.name}/{path.name.lstrip('.').partition('.')[0]}" in names:
                    path.unlink(missing_ok=True)

    def _read_error(self, shard: Shard) -> str | None:
        try:
            return self.error_path(shard).read_text(encoding="utf-8", errors="replace")
        except FileNotFoundError:
            return None

    def _identity(self, shard: Shard) -> dict[str, Any]:
        return {
            "digest": self.manifest.part(shard.part).digest,
            "points": np.arange(shard.points.start, shard.points.stop),
            "seeds": np.array(self.manifest.seed_values[shard.seeds.start : shard.seeds.stop]),
        }

    def _write(self, path: Path, shard: Shard, arrays: Arrays) -> None:
        try:
            with atomic_file(path) as file:
                members = {"contents": np.array(sorted(arrays)), **self._identity(shard), **arrays}
                np.savez(file, allow_pickle=False, **members)
        except FileNotFoundError:
            # Another worker may have finished the shard, and tidied our temporary file away.
            if self.read_result(shard) is None:
                raise

    def _read(self, path: Path, shard: Shard) -> Arrays | None:
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)  # Reading a member checks its CRC.
        except PermissionError:
            raise
        except Exception:  # Damaged bytes make zipfile and NumPy raise errors of many types.
            return None
        listed = arrays.pop("contents", None)
        identity = self._identity(shard)
        if not all(np.array_equal(arrays.pop(key, ()), identity[key]) for key in identity):
            return None
        # No CRC covers the zip's directory, where damage can hide a member.
        return arrays if listed is not None and list(listed) == sorted(arrays) else None
