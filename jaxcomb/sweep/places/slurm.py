"""Run a sweep as a Slurm job array."""

import re
import shlex
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from jaxcomb.experiment.inputs import digest
from jaxcomb.sweep.driver import Progress
from jaxcomb.sweep.store import Store, write_bytes

SCRIPT = "job.sbatch"
_MOST_TASKS = 100
_STAMP = "# jaxcomb keeps your edits as long as this line stays: "


@dataclass(frozen=True)
class Resources:
    """What each task of the array asks for. None leaves it to the cluster."""

    partition: str | None = None
    time: str | None = None
    memory: str | None = None
    gpus: int | str | None = None  # a count, or a type and a count
    array: int | None = None
    workers: int | None = None
    device: str | None = None

    def __post_init__(self) -> None:
        forms = {
            "partition": (r"[\w.,+-]+", "a partition's name"),
            "time": (r"(\d+-)?\d+(:\d+){0,2}", "minutes, hours:minutes:seconds or days-hours"),
            "memory": (r"\d+([KMGTkmgt][Bb]?)?", "a size such as 4G"),
            "gpus": (r"([\w.-]+:)?\d+", "a count, or a type and a count such as a100:2"),
        }
        for name, (pattern, form) in forms.items():
            if (value := getattr(self, name)) is not None and not re.fullmatch(pattern, str(value)):
                raise ValueError(f"--{name} must be {form}, got {value!r}.")
        if self.device and self.gpus is not None and (self.device == "gpu") != (self.gpu_count > 0):
            raise ValueError(
                f"--gpus {self.gpus} and --device {self.device} contradict each other."
            )

    @property
    def gpu_count(self) -> int:
        """How many GPUs a task has. `--device gpu` alone asks for one."""
        if self.gpus is None:
            return int(self.device == "gpu")
        return int(str(self.gpus).rpartition(":")[2])


def require_slurm() -> None:
    if shutil.which("sbatch") is None:
        raise ValueError(
            "sbatch was not found. Run this on a Slurm login node, or add --plan-only to write "
            "the script without submitting it."
        )


def script(folder: Path, shards: int, resources: Resources) -> str:
    """The text of the sbatch script. It holds nothing from the experiment file."""
    if re.search(r"[\x00-\x1f\\]", str(folder)):
        raise ValueError(f"Slurm cannot log to {str(folder)!r}: choose a plainer --out.")
    tasks = min(resources.array or _MOST_TASKS, shards)
    workers = resources.workers or resources.gpu_count or 1
    device = "gpu" if resources.gpu_count else resources.device
    logs = str(folder / "logs").replace("%", "%%").replace('"', '\\"')
    options = {
        "job-name": "jaxcomb",
        "array": f"0-{tasks - 1}",
        "cpus-per-task": workers,
        "partition": resources.partition,
        "time": resources.time,
        "mem": resources.memory,
        "gres": f"gpu:{resources.gpus or 1}" if resources.gpu_count else None,
        "output": f'"{logs}/%A_%a.log"',
        "open-mode": "append",
    }
    work = shlex.join([sys.executable, "-m", "jaxcomb", "work", str(folder)])
    work += f" --device {device}" if device else ""
    lines = [
        "#!/bin/bash",
        *(f"#SBATCH --{name}={value}" for name, value in options.items() if value is not None),
        "#SBATCH --requeue",
        "",
        "# Load modules or set variables here. If you change --array, change --of to match.",
        "",
        "# With exec, the SIGTERM of a pre-emption reaches jaxcomb, which saves its runs.",
        f'exec {work} --task "$SLURM_ARRAY_TASK_ID" --of {tasks} --workers {workers}',
    ]
    return "\n".join(lines) + "\n"


def write_script(store: Store, resources: Resources) -> Path:
    """Write the script, unless the user's edit of this same script is already there."""
    folder = store.folder.resolve()
    path = folder / SCRIPT
    text = script(folder, len(store.manifest.shards()), resources)
    (folder / "logs").mkdir(exist_ok=True)
    if path.exists():
        old = path.read_text(encoding="utf-8", errors="replace")
        # Version 0.1.0 wrote the same script without --device.
        if any(_STAMP + digest(same) in old for same in (text, text.replace(" --device gpu", ""))):
            return path
        if old != _stamped(old.partition(_STAMP)[0]):
            raise ValueError(
                f"{path} has been edited, and these options would give another script. Submit "
                "it yourself with sbatch, or remove it to get a new one."
            )
    write_bytes(path, _stamped(text).encode())
    return path


def _stamped(text: str) -> str:
    return f"{text}{_STAMP}{digest(text)}\n"


def submit(path: Path) -> str:
    """Submit the script, and return the job's number."""
    answer = _call("sbatch", "--parsable", str(path))
    if answer.returncode:
        raise ValueError(f"sbatch refused {path}: {answer.stderr.strip()}")
    return answer.stdout.split()[-1].split(";")[0]


def wait(job: str, store: Store, progress: Progress) -> None:
    """Return when the job has left the queue. It asks less and less often, to spare Slurm."""
    waiting, pause = store.manifest.shards(), 0.5
    while _is_queued(job):
        time.sleep(pause := min(1.1 * pause, 30))
        stored = {shard for shard in waiting if store.result_path(shard).exists()}
        waiting = [shard for shard in waiting if shard not in stored]
        for shard in stored:
            progress(shard, 1.0)


def _is_queued(job: str) -> bool:
    """Whether some task still waits or runs. A controller that does not answer counts as yes."""
    answer = _call("squeue", "--noheader", "--format=%i", f"--jobs={job}")
    if answer.returncode:
        return "Invalid job id" not in answer.stderr
    return bool(answer.stdout.strip())


def _call(*command: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, capture_output=True, text=True, check=False)
