"""Talk to Slurm: submit a script, remember the job, and ask how it is doing."""

import re
import shutil
import subprocess
import time
from collections import Counter
from pathlib import Path

from pydantic import BaseModel, ValidationError

from jaxcomb.sweep.driver import Progress
from jaxcomb.sweep.durable import read_bytes, write_bytes
from jaxcomb.sweep.store import Store

RECORD = "job.json"
_ANSWER_SECONDS = 20


class Submission(BaseModel):
    """The shards that were left for a job array, and once it is submitted, where it is."""

    folder: str
    shards: list[str]
    id: str | None = None
    cluster: str | None = None

    @property
    def name(self) -> str:
        return f"job {self.id}" + (f" on {self.cluster}" if self.cluster else "")

    def write(self) -> None:
        write_bytes(Path(self.folder, RECORD), self.model_dump_json().encode())


def last_job(folder: Path) -> Submission | None:
    try:
        job = Submission.model_validate_json(read_bytes(folder / RECORD) or b"")
    except ValidationError:
        return None
    # The job of a folder that was copied or moved does not work on this one.
    return job if job.folder == str(folder.resolve()) else job.model_copy(update={"id": None})


def require_slurm() -> None:
    if shutil.which("sbatch") is None:
        raise ValueError(
            "sbatch was not found. Run this on a Slurm login node, or add --plan-only to write "
            "the script without submitting it."
        )


def most_tasks(cluster: str | None) -> int | None:
    """The cluster's limit on an array's tasks, if it can be asked."""
    answer = _ask("scontrol", *_on(cluster), "show", "config")
    limits = re.findall(r"(?:^MaxArraySize\s*=\s*|max_array_tasks=)(\d+)", answer.stdout, re.M)
    return min(map(int, limits), default=None)


def submit(script: Path, job: Submission) -> None:
    """Submit the script, and store the job's id and cluster."""
    command = ["sbatch", "--parsable", str(script)]
    answer = subprocess.run(command, capture_output=True, text=True, check=False)
    if answer.returncode:
        raise ValueError(f"sbatch refused {script}: {answer.stderr.strip()}")
    job.id, _, cluster = answer.stdout.split()[-1].partition(";")
    job.cluster = cluster or None
    job.write()


def tasks_of(job: Submission | None) -> Counter[str] | None:
    """How many of the job's tasks are in each state of the queue. None if Slurm does not say."""
    if job is None or job.id is None:
        return Counter()
    options = ["--noheader", "--array", "--format=%T", f"--jobs={job.id}"]
    answer = _ask("squeue", *_on(job.cluster), *options)
    if answer.returncode:
        return Counter() if "Invalid job id" in answer.stderr else None
    lines = (line.strip().lower() for line in answer.stdout.splitlines())
    return Counter(line for line in lines if line and not line.startswith("cluster:"))


def wait(job: Submission, store: Store, progress: Progress) -> None:
    """Return when the job has left the queue. It asks less and less often, to spare Slurm."""
    waiting, pause = store.status().pending, 0.5
    while tasks_of(job) != Counter():  # A controller that does not answer may be restarting.
        time.sleep(pause := min(1.1 * pause, 30))
        status = store.status(waiting)
        waiting = status.pending
        for shard in status.done:
            progress(shard, 1.0)


def _on(cluster: str | None) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


def _ask(*command: str) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(command, capture_output=True, text=True, timeout=_ANSWER_SECONDS)
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))
