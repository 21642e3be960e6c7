"""What a compiled program depends on in the machine, so that like machines can share programs."""

import contextlib
import hashlib
import os
import platform
import re
from pathlib import Path

import jax

# What x86, ARM and POWER say of their model and their instructions.
_TRAITS = r"(?m)^(?:vendor_id|cpu family|model|model name|flags|CPU \w+|Features|cpu)\s*:.*"


def identity(description: Path = Path("/proc/cpuinfo")) -> str:
    """A name that two machines share only if their processors run the same code."""
    traits = []
    with contextlib.suppress(OSError):
        traits = sorted(set(re.findall(_TRAITS, description.read_text())))
    text = "\n".join([platform.machine(), *(traits or [platform.node()])])
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def share_programs(folder: Path) -> None:
    """Keep what this process and its workers compile under `folder`, unless the user says where."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        options = {
            "jax_compilation_cache_dir": str(folder.resolve() / identity()),
            "jax_persistent_cache_min_compile_time_secs": 0.2,
        }
        for name, value in options.items():
            jax.config.update(name, value)
            os.environ[name.upper()] = str(value)
