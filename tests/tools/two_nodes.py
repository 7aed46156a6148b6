"""Runs a sweep into `s` on two Ray nodes, and kills one midway. Then it sweeps from outside the
cluster, through Ray Client. It needs its own network."""

import fcntl
import os
import signal
import socket
import struct
import sys
import tempfile
from pathlib import Path

from common import command, start, wait_for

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

        small = ["sweep", "--agent", "q-table", "--env", "gym:FrozenLake-v1", "--steps", 200]
        small += ["--seeds", 1, "--set", "env.workers=1", "--set", "eval.every=0", "--out", "far"]
        assert command(*small, *on_ray, "ray://127.0.0.1:10001", env=driver)["finished"] == 1
        assert command("check", "far/seed=0")["steps"] >= 200
    finally:
        cluster.shutdown()
