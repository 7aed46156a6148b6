"""Runs a sweep's jobs on a Ray cluster. The folder is the argument, and the order the input.
If the order has no jobs, later lines of input add and cancel them.

The nodes need no shared disk. An actor sends its run folder back at each new checkpoint, and the
actor that replaces a lost one starts from the newest copy.
"""

import io
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
import zipfile
from collections import deque
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

# A run is given up after losing this many workers without reaching a new checkpoint.
RETRIES = 5
# The most of a run's time that copying it may take.
COPY_SHARE = 0.05
# Seconds between looks at the input.
POLL = 0.1
# The exit codes after SIGKILL and SIGTERM. A driver on Windows has no name for the first.
SIGNALLED = (-9, -15, 128 + 15)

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
            status = os.waitpid(child.pid, os.WUNTRACED)[1]
            if not os.WIFSTOPPED(status):
                child.returncode = os.waitstatus_to_exitcode(status)
        return pack(run)
    finally:
        child.send_signal(signal.SIGCONT)


def train(
    job: Job, program: list[str], folder: str, python: str | None, start: bytes
) -> Generator[Report, None, None]:
    """Runs on a worker, with the driver's `program`, `folder` and `python` if the node has them."""
    program = program if os.path.exists(program[0]) else ["halflight"]
    cwd = folder if os.path.isdir(folder) else None
    env = dict(os.environ)
    if python and shutil.which(python):
        env["HALFLIGHT_PYTHON"] = python
    with tempfile.TemporaryDirectory(prefix="halflight-") as scratch:
        run, config, log = (Path(scratch, name) for name in ("run", "job.toml", "log"))
        unpack(start, run)
        config.write_text(job["config"], encoding="utf-8")
        command = [*program, "train", str(config), "--resume", "--out", str(run)]
        # Ray ends a worker with SIGKILL, which closes the pipe.
        command.append("--stop-with-stdin")
        with log.open("wb") as out:
            child = subprocess.Popen(
                command, cwd=cwd, env=env, stdin=subprocess.PIPE, stdout=out, stderr=out
            )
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


class Runner:
    """One run, as an actor. A generator task would do, but Ray Client cannot run those."""

    def __init__(self, *arguments: Any) -> None:
        self.reports = train(*arguments)

    def report(self) -> Report:
        report = next(self.reports)
        if report[2] is not None:
            self.reports.close()
        return report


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


def drive(ray: Any, sweep: Path, order: dict[str, Any], later: deque[dict[str, Any]]) -> None:
    # Ray's own restart would repeat the run from its first arguments.
    runner = ray.remote(max_restarts=0)(Runner)
    python = os.environ.get("HALFLIGHT_PYTHON")
    if python and os.path.dirname(python):
        python = os.path.abspath(python)
    lost = (
        ray.exceptions.RayActorError,
        ray.exceptions.WorkerCrashedError,
        ray.exceptions.NodeDiedError,
        ray.exceptions.ObjectLostError,
        ray.exceptions.OutOfMemoryError,
    )
    waiting: deque[Job] = deque(order["jobs"])
    running: dict[Any, tuple[Job, Store, Any]] = {}

    def end(job: Job, cause: str | None) -> None:
        print(order["prefix"] + json.dumps({"index": job["index"], "cause": cause}), flush=True)

    def cancel(index: int) -> None:
        for job in [of for of in waiting if of["index"] == index]:
            waiting.remove(job)
            end(job, "it was cancelled")
        for report, (job, _, actor) in list(running.items()):
            if job["index"] == index:
                del running[report]
                ray.kill(actor)
                end(job, "it was cancelled")

    while waiting or running or not order["jobs"]:
        while later:
            if "cancel" in (message := later.popleft()):
                cancel(message["cancel"])
            else:
                waiting.append(message)
        # A queued actor holds its run in memory. A few are enough to make a cluster grow.
        limit = order["limit"] or 2 * int(ray.cluster_resources().get("CPU", 0)) + 1
        while waiting and len(running) < limit:
            job = waiting.popleft()
            store = Store(sweep, job["name"])
            start = (job, order["program"], os.getcwd(), python, pack(store.run))
            actor = runner.options(num_cpus=job["threads"]).remote(*start)
            running[actor.report.remote()] = job, store, actor
        if not running:
            time.sleep(POLL)
            continue
        for report in ray.wait(list(running), timeout=POLL, fetch_local=False)[0]:
            job, store, actor = running.pop(report)
            try:
                archive, log, code = ray.get(report)
            except lost:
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
                    running[actor.report.remote()] = job, store, actor
                    continue
                # A node that shuts down may signal the run before its worker.
                if code in SIGNALLED and job.get("losses", 0) < RETRIES:
                    job["losses"] = job.get("losses", 0) + 1
                    waiting.appendleft(job)
                else:
                    end(job, f"it ended with code {code}" if code else None)
            ray.kill(actor)


def read_until_closed(lines: Iterator[bytes], later: deque[dict[str, Any]]) -> None:
    """The sweep holds the other end of the input for as long as it lives."""
    for line in lines:
        if line.endswith(b"\n"):
            later.append(json.loads(line))
    os.kill(os.getpid(), signal.SIGTERM)


def join(ray: Any, address: str) -> None:
    for tries_left in reversed(range(3)):
        try:
            ray.init(address=address, logging_level="ERROR", log_to_driver=False)
            return
        except ConnectionAbortedError:
            # On a busy head node, Ray can mistake the server that it starts for a dead one.
            if not tries_left:
                raise
            ray.shutdown()


def main() -> int:
    # Python aborts at its exit if a thread is still reading `sys.stdin` itself.
    lines = os.fdopen(os.dup(0), "rb")
    order = json.loads(next(lines))
    later: deque[dict[str, Any]] = deque()
    threading.Thread(target=read_until_closed, args=(lines, later), daemon=True).start()
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    address = order["address"] or os.environ.get("RAY_ADDRESS") or "auto"
    if address.startswith(("http://", "https://")):
        print(f"error: `{address}` is the dashboard's address", file=sys.stderr)
        return 1
    try:
        import ray
    except ImportError:
        print(f"error: {sys.executable} has no Ray: `pip install ray`", file=sys.stderr)
        return 2
    try:
        join(ray, address)
    except (OSError, ValueError, RuntimeError, ImportError) as error:
        print(f"error: cannot reach Ray at `{address}`: {error}", file=sys.stderr)
        return 1
    print(order["connected"] + str(int(ray.cluster_resources().get("CPU", 0))), flush=True)
    try:
        drive(ray, Path(sys.argv[1]), order, later)
    except KeyboardInterrupt:
        return 130
    finally:
        ray.shutdown()
    return 0


if __name__ == "__main__":
    sys.exit(main())
