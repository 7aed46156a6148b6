"""Runs a sweep into `s` on two Ray nodes, and kills one midway. Then it sweeps from outside the
cluster, prunes a trial, and kills a sweep. It needs its own network."""

import fcntl
import os
import signal
import socket
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

from common import PROGRAM, command, processes_with, start, wait_for
from pruning import prune_a_slow_trial

SET_INTERFACE_FLAGS, UP = 0x8914, 1
assert [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en", "wl"))] == []
fcntl.ioctl(socket.socket(), SET_INTERFACE_FLAGS, struct.pack("16sh22x", b"lo", UP))
os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
# Only the driver knows of the Python that has Gymnasium.
os.environ["HALFLIGHT_PYTHON"] = "/no/python"
driver = os.environ | {"HALFLIGHT_PYTHON": sys.executable}

from ray.cluster_utils import Cluster  # noqa: E402


def runs():
    """The process ids of the training runs."""
    for process in Path("/proc").glob("[0-9]*"):
        try:
            if b"\0train\0" in (process / "cmdline").read_bytes():
                yield int(process.name)
        except OSError:
            pass


with tempfile.TemporaryDirectory(prefix="ray") as scratch:
    # Ray keeps its address and its token in these.
    os.environ.update(RAY_TMPDIR=scratch, HOME=scratch)
    # Python on macOS has no `os.waitid` before 3.13.
    Path(scratch, "sitecustomize.py").write_text("import os\ndel os.waitid\n")
    os.environ["PYTHONPATH"] = scratch
    node = {"num_cpus": 1, "object_store_memory": 100 * 2**20}
    driver.update(RAY_TMPDIR=scratch, HOME=scratch)
    head = node | {"include_dashboard": False, "ray_client_server_port": 10001}
    cluster = Cluster(initialize_head=True, head_node_args=head)
    try:
        worker = cluster.add_node(**node)
        on_ray = ["--backend", "ray", "--address"]
        sweep = start(*sys.argv[1:], *on_ray, cluster.address, "--out", "s", env=driver)
        held = {}

        def both_are_midway():
            # A run that is ahead waits, so that neither ends before the kill.
            for pid in runs():
                job = Path(f"/proc/{pid}/cmdline").read_text().split("\0")[2]
                seed = 1 if "seed = 1" in Path(job).read_text() else 0
                if Path(f"s/seed={seed}/latest").exists():
                    os.kill(pid, signal.SIGSTOP)
                    held[seed] = pid
            return len(held) == 2

        wait_for(both_are_midway)
        cluster.remove_node(worker, allow_graceful=False)
        for pid in runs():
            os.kill(pid, signal.SIGCONT)
        _, errors = sweep.communicate(timeout=400)
        assert sweep.returncode == 0 and "lost its worker" in errors, errors

        # A laptop has none of the sockets of Ray's nodes.
        hide = f'mount -t tmpfs none {scratch}/ray/session_latest/sockets && exec "$@"'
        small = ["unshare", "--mount", "sh", "-c", hide, "-", PROGRAM, "sweep", "--out", "far"]
        small += ["--agent", "q-table", "--env", "gym:FrozenLake-v1", "--steps", "200"]
        small += ["--seeds", "1", "--set", "env.workers=1", "--set", "eval.every=0", *on_ray]
        quick = driver | {"RAY_raylet_client_num_connect_attempts": "1"}
        for address in (cluster.address, "http://127.0.0.1:8265"):
            refused = subprocess.run([*small, address], env=quick, capture_output=True, text=True)
            assert refused.returncode == 2 and "ray://HOST:10001" in refused.stderr, refused.stderr
        subprocess.run([*small, "ray://127.0.0.1:10001"], env=driver, check=True)
        assert command("check", "far/seed=0")["steps"] >= 200

        prune_a_slow_trial(*on_ray, cluster.address, env=driver)

        endless = ["sweep", "--agent", "q-table", "--env", "t-maze", "--steps", "1e12"]
        with start(*endless, "--seeds", 1, *on_ray, cluster.address, "--out", "k", env=driver) as k:
            wait_for(lambda: processes_with("job.toml\0"))
            k.kill()
        # The driver names this file too, in its source.
        wait_for(lambda: not processes_with("job.toml"))
    finally:
        cluster.shutdown()
