"""Files on a shared file system: each appears whole or not at all, and a failed read is retried."""

import contextlib
import os
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

PAUSES = (0.1, 0.5, 2.0, 5.0)  # seconds between the tries of a read


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a temporary name to write to, then sync that file and rename it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        yield temporary
        _sync(temporary, os.O_RDWR)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # Some systems cannot sync a folder.
        _sync(path.parent, os.O_RDONLY)


def _sync(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def patiently(read: Callable[[Path], T], path: Path) -> T | None:
    """``read(path)``, or None if there is no such file.

    An error such as NFS's EIO or ESTALE says nothing of the file, so it must never pass for damage.
    """
    pauses = list(PAUSES)
    while True:
        try:
            return read(path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            if not pauses or isinstance(error, PermissionError | IsADirectoryError):
                raise OSError(error.errno, error.strerror or str(error), str(path)) from error
            time.sleep(pauses.pop(0))


def read_bytes(path: Path) -> bytes | None:
    return patiently(Path.read_bytes, path)
