"""Run jobs as single-threaded processes, and keep a log beside each one's folder.

A log that is whole ends with lines such as those of the shell's `time`: a name, a tab and a value.
"""

import hashlib
import os
import re
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Generator
from pathlib import Path

from experiments.suite.jobs import Job

ROOT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "dcv", "--config-dir", str(ROOT / "examples" / "my_conf")]
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
_POLL_SECONDS = 0.05


def ending(folder: Path, job: Job) -> dict[str, str]:
    """Return the last lines of a job's log by name, which is nothing unless the job has ended."""
    log = folder / f"{job.name}.log"
    text = log.read_text(encoding="utf-8", errors="replace") if log.exists() else ""
    return dict(re.findall(r"^(real|user|sys|megabytes|status|commit|code)\t(.*)$", text, re.M))


def succeeded(folder: Path, job: Job) -> bool:
    lines = ending(folder, job)
    written = (folder / job.name / "metrics.json").exists()
    return bool(lines) and lines.get("status", "0") == "0" and written


def code_version() -> dict[str, str]:
    """Return the commit, and a hash of the files that decide a result."""
    digest = hashlib.sha256()
    for pattern in ("dcv/**/*.py", "conf/**/*.yaml", "examples/my_reactor.py", "*/suite/jobs.py"):
        for path in sorted(ROOT.glob(pattern)):
            digest.update(path.read_bytes())
    describe = ["git", "describe", "--always", "--exclude=*"]
    status = ["git", "status", "--porcelain", "dcv", "conf", "examples"]
    commit, changes = (
        subprocess.run(words, cwd=ROOT, capture_output=True, text=True).stdout.strip()
        if shutil.which("git")
        else ""
        for words in (describe, status)
    )
    commit = (commit or "unknown") + "-modified" * bool(changes)
    return {"commit": commit, "code": digest.hexdigest()[:12]}


def left_to_do(folder: Path, jobs: list[Job], keep: bool) -> list[Job]:
    """Return the jobs that have not succeeded with this code, and clear what they left.

    The cache of other code goes too, as its optima would hide a change in the solver. With `keep`,
    whatever other code has finished counts as done.
    """
    code, stamp = code_version()["code"], folder / "cache" / "code"
    if not keep and stamp.exists() and stamp.read_text(encoding="utf-8") != code:
        shutil.rmtree(stamp.parent)
    stamp.parent.mkdir(parents=True, exist_ok=True)
    stamp.write_text(code, encoding="utf-8")
    left = [
        job
        for job in jobs
        if not (succeeded(folder, job) and (keep or ending(folder, job).get("code") == code))
    ]
    for job in left:
        (folder / f"{job.name}.log").unlink(missing_ok=True)
        if (folder / job.name).exists():
            shutil.rmtree(folder / job.name)
    return left


def run(folder: Path, jobs: list[Job], cores: int) -> Generator[Job, None, None]:
    """Run the jobs in order, `cores` at a time, and yield each as it ends.

    Two jobs of the same case and seed never overlap, as the second finds the first's optima in the
    cache. A job that is stopped leaves no ending in its log, so the next run starts it again.
    """
    waiting = list(jobs)
    running: dict[Job, tuple[subprocess.Popen[bytes], float, dict[str, str]]] = {}
    try:
        while waiting or running:
            busy = {(job.case, job.seed) for job in running}
            free = [job for job in waiting if (job.case, job.seed) not in busy]
            if free and len(running) < cores:
                waiting.remove(job := free[0])
                version = code_version()
                running[job] = _start(folder, job), time.monotonic(), version
                continue
            time.sleep(_POLL_SECONDS)
            for job, (process, start, version) in list(running.items()):
                ended, status, usage = os.wait4(process.pid, os.WNOHANG)  # counts its solvers too
                if ended:
                    del running[job]
                    process.returncode = os.waitstatus_to_exitcode(status)
                    lines = _used(time.monotonic() - start, usage)
                    lines |= {"status": str(process.returncode), **version}
                    with (folder / f"{job.name}.log").open("a", encoding="utf-8") as log:
                        log.writelines(["\n", *(f"{k}\t{v}\n" for k, v in lines.items())])
                    yield job
    finally:
        for process, *_ in running.values():
            process.terminate()
            process.wait()


def _used(wall: float, usage: resource.struct_rusage) -> dict[str, str]:
    """Write the times, and the memory of the largest process."""
    times = {"real": wall, "user": usage.ru_utime, "sys": usage.ru_stime}
    lines = {name: f"{t // 60:.0f}m{t % 60:.3f}s" for name, t in times.items()}
    return lines | {"megabytes": str(usage.ru_maxrss >> (20 if sys.platform == "darwin" else 10))}


def _start(folder: Path, job: Job) -> subprocess.Popen[bytes]:
    paths = os.pathsep.join([str(ROOT), str(ROOT / "examples")])
    own = {"PYTHONPATH": paths, "DCV_CACHE_DIR": str(folder.absolute() / "cache")}
    command = [*COMMAND, *job.overrides()]
    if job.method.function:
        words = job.method.function, job.case.name, str(job.seed), job.name
        command = [sys.executable, "-m", "experiments.suite.own_method", *words]
    with (folder / f"{job.name}.log").open("wb") as log:
        return subprocess.Popen(
            command,
            cwd=folder,
            env=os.environ | _ONE_THREAD | own,
            stdout=log,
            stderr=subprocess.STDOUT,
        )
