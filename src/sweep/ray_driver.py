"""Runs a sweep's jobs on a Ray cluster. The folder is the argument, and the order the input.

The nodes need no shared disk. A task sends its run folder back at each new checkpoint, and the
task that replaces a lost one starts from the newest copy.
"""

import io
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import zipfile
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

# A run is given up after losing this many workers without reaching a new checkpoint.
RETRIES = 5
# The most of a run's time that copying it may take.
COPY_SHARE = 0.05

Job = dict[str, Any]
# The run folder, the log, and at the end the exit code.
Report = tuple[bytes, bytes, int | None]


def pack(run: Path) -> bytes:
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", strict_timestamps=False) as files:
        for path in run.rglob("*"):
            if path.is_file():
                files.write(path, path.relative_to(run))
    return archive.getvalue()


def unpack(archive: bytes, run: Path) -> None:
    run.mkdir()
    zipfile.ZipFile(io.BytesIO(archive)).extractall(run)


def newest_checkpoint(run: Path) -> bytes:
    try:
        return (run / "latest/manifest.json").read_bytes()
    except OSError:
        return b""


def pack_while_running(child: "subprocess.Popen[bytes]", run: Path) -> bytes:
    """A stopped run's folder is as a kill would leave it, and halflight resumes from any such."""
    child.send_signal(signal.SIGSTOP)
    try:
        if child.returncode is None:
            os.waitid(os.P_PID, child.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
        return pack(run)
    finally:
        child.send_signal(signal.SIGCONT)


def train(job: Job, program: list[str], folder: str, start: bytes) -> Iterator[Report]:
    """Runs on a worker, in the driver's `folder` if the node has it."""
    program = program if os.path.exists(program[0]) else ["halflight"]
    with tempfile.TemporaryDirectory(prefix="halflight-") as scratch:
        run, config, log = (Path(scratch, name) for name in ("run", "job.toml", "log"))
        unpack(start, run)
        config.write_text(job["config"], encoding="utf-8")
        command = [*program, "train", str(config), "--resume", "--out", str(run)]
        with log.open("wb") as out:
            cwd = folder if os.path.isdir(folder) else None
            child = subprocess.Popen(command, cwd=cwd, stdout=out, stderr=out)
        try:
            sent, due = newest_checkpoint(run), 0.0
            while child.poll() is None:
                time.sleep(0.1)
                if time.monotonic() >= due and newest_checkpoint(run) != sent:
                    began, sent = time.monotonic(), newest_checkpoint(run)
                    yield pack_while_running(child, run), log.read_bytes(), None
                    due = began + (time.monotonic() - began) / COPY_SHARE
            yield pack(run), log.read_bytes(), child.returncode
        finally:
            child.kill()
            child.wait()


class Store:
    """One run's folder on the driver, which is replaced whole."""

    def __init__(self, sweep: Path, name: str) -> None:
        self.run, self.log = sweep / name, sweep / "jobs" / f"{name}.log"
        self.new, self.old = sweep / f".new-{name}", sweep / f".old-{name}"
        # A driver was killed between its two renames.
        if self.old.exists() and not newest_checkpoint(self.run):
            shutil.rmtree(self.run, ignore_errors=True)
            self.old.rename(self.run)

    def replace(self, archive: bytes, log: bytes) -> None:
        for leftover in (self.new, self.old):
            shutil.rmtree(leftover, ignore_errors=True)
        unpack(archive, self.new)
        self.run.rename(self.old)
        self.new.rename(self.run)
        shutil.rmtree(self.old)
        self.log.write_bytes(log)


def drive(ray: Any, sweep: Path, order: dict[str, Any]) -> None:
    # Ray's own retry would repeat the task with its first arguments.
    task = ray.remote(max_retries=0)(train)
    lost = (
        ray.exceptions.WorkerCrashedError,
        ray.exceptions.NodeDiedError,
        ray.exceptions.ObjectLostError,
        ray.exceptions.OutOfMemoryError,
    )
    waiting: deque[Job] = deque(order["jobs"])
    running: dict[Any, tuple[Job, Store]] = {}

    def end(job: Job, cause: str | None) -> None:
        print(order["prefix"] + json.dumps({"index": job["index"], "cause": cause}), flush=True)

    while waiting or running:
        # A queued task holds its run in memory. A few are enough to make a cluster grow.
        limit = order["limit"] or 2 * int(ray.cluster_resources().get("CPU", 0)) + 1
        while waiting and len(running) < limit:
            job = waiting.popleft()
            store = Store(sweep, job["name"])
            start = (job, order["program"], os.getcwd(), pack(store.run))
            running[task.options(num_cpus=job["threads"]).remote(*start)] = job, store
        for reports in ray.wait(list(running), timeout=1, fetch_local=False)[0]:
            job, store = running[reports]
            try:
                archive, log, code = ray.get(next(reports))
            except (*lost, StopIteration):
                job["losses"] = job.get("losses", 0) + 1
                if job["losses"] > RETRIES:
                    end(job, f"it lost {job['losses']} workers in a row")
                else:
                    print(f"note: {job['name']} lost its worker, and goes on", file=sys.stderr)
                    waiting.appendleft(job)
            except ray.exceptions.RayError as error:
                end(job, str(getattr(error, "cause", error)))
            else:
                store.replace(archive, log)
                if code is None:
                    job["losses"] = 0
                    continue
                # A node that shuts down may signal the run before its worker.
                if (
                    code in (-signal.SIGKILL, 128 + signal.SIGTERM)
                    and job.get("losses", 0) < RETRIES
                ):
                    job["losses"] = job.get("losses", 0) + 1
                    waiting.appendleft(job)
                else:
                    end(job, f"it ended with code {code}" if code else None)
            del running[reports]


def main() -> int:
    order = json.loads(sys.stdin.readline())
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    try:
        import ray
    except ImportError:
        print(f"error: {sys.executable} has no Ray: `pip install ray`", file=sys.stderr)
        return 2
    try:
        ray.init(address=order["address"], logging_level="ERROR", log_to_driver=False)
    except (ConnectionError, ValueError) as error:
        print(f"error: cannot reach Ray at `{order['address']}`: {error}", file=sys.stderr)
        return 2
    try:
        drive(ray, Path(sys.argv[1]), order)
    except KeyboardInterrupt:
        return 130
    finally:
        ray.shutdown()
    return 0


if __name__ == "__main__":
    sys.exit(main())
