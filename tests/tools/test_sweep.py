"""Sweeps on this machine, on Ray and through a stand-in for Slurm."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import tomllib
from common import SMALL_PPO, command, finish, start, wait_for, weights

# Left to itself, so short a run might put off every checkpoint until its end.
SWEEP = ["sweep", *SMALL_PPO, "--steps", 60_000, "--seeds", 2, "--set", "checkpoint.every=6000"]
FLAKY = """
import gymnasium as gym

class Flaky(gym.Wrapper):
    def __init__(self, breaks):
        super().__init__(gym.make("CartPole-v1"))
        self.breaks = breaks

    def step(self, action):
        assert not self.breaks, "the pole snapped"
        return self.env.step(action)

gym.register("Flaky-v0", lambda breaks: Flaky(breaks))
"""


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    command(*SWEEP, "--out", folder)
    found = weights(folder)
    assert len(set(found.values())) == 2
    return found


def config(run):
    return tomllib.loads((run / "config.toml").read_text())


def test_a_grid_crosses_tasks_agents_and_seeds():
    grids = ["--grid", "env.id=tiger,t-maze", "--grid", "agent.kind=q-table,dqn"]
    assert command("sweep", *grids, "--steps", 500, "--seeds", 2, "--out", "s")["finished"] == 8
    configs = [config(run) for run in Path("s").glob("*seed=*")]
    assert {(of["env"]["id"], of["agent"]["kind"], of["seed"]) for of in configs} == {
        (task, agent, seed)
        for task in ("tiger", "t-maze")
        for agent in ("q-table", "dqn")
        for seed in (0, 1)
    }
    assert {of["threads"] for of in configs} == {1}


def test_more_samples_extend_a_random_search():
    def rates(samples):
        search = ["--random", "agent.learning_rate=log(1e-4,1e-2)", "--samples", samples]
        runs = command("sweep", "dqn/cartpole", *search, "--seeds", 1, "--out", "s", "--dry-run")
        return [float(run["name"].split(",")[0].split("=")[1]) for run in runs["runs"]]

    many = rates(200)
    assert many[:5] == rates(5) and 1e-4 <= min(many) < max(many) <= 1e-2
    assert 0.4 < sum(rate < 1e-3 for rate in many) / len(many) < 0.6
    assert not Path("s").exists()


def test_a_stopped_sweep_finishes_only_what_is_missing(unbroken):
    sweep = start(*SWEEP, "--jobs", 1, "--out", "s")
    wait_for(Path("s/seed=1/latest").exists)
    sweep.send_signal(signal.SIGTERM)
    assert finish(sweep, 128 + signal.SIGTERM)["finished"] == 1
    log = Path("s/jobs/seed=0.log").read_bytes()
    assert command(*SWEEP, "--out", "s")["finished"] == 2
    assert weights("s") == unbroken and Path("s/jobs/seed=0.log").read_bytes() == log


def test_a_failed_run_stops_no_other():
    Path("flaky.py").write_text(FLAKY)
    task = ["--agent", "dqn", "--env", "gym:flaky:Flaky-v0", "--set", "env.workers=1"]
    grid = ["--grid", "env.args.breaks=true,false", "--seeds", 1, "--jobs", 1]
    result = command("sweep", *task, "--steps", 300, *grid, "--out", "s", code=1)
    assert [run["state"] for run in result["runs"]] == ["failed", "finished"]
    assert "the pole snapped" in result["runs"][0]["error"]
    assert [run["state"] for run in command("report", "s")["runs"]].count("unfinished") == 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--grid", "agent.batch_sise=8,16"], "batch_size"),
        (["--grid", "agent.batch_size=8,0"], "batch_size=0"),
        (["--grid", "seed=1,2"], "--seeds"),
        (["--random", "agent.learning_rate=log(0,1)", "--samples", 2], "positive"),
        (["--address", "auto"], "--backend ray"),
    ],
)
def test_bad_input_writes_nothing(flags, message):
    assert message in command("sweep", "dqn/cartpole", *flags, "--out", "s", code=2)
    assert not Path("s").exists()


def test_a_slurm_task_survives_preemption_and_its_time_limit(unbroken, tmp_path, monkeypatch):
    for name, body in [("sbatch", "echo 41"), ("scontrol", ""), ("squeue", "cat queue")]:
        Path(name).write_text(f'#!/bin/sh\necho "$@" >> {tmp_path}/{name}.calls\n{body}\n')
        Path(name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    out = Path("it's $(a) sweep")
    submit = [*SWEEP, "--backend", "slurm", "--sbatch=--time=5", "--out", out]
    assert command(*submit)["slurm_job"] == "41"
    assert Path("sbatch.calls").read_text() == "--parsable --time=5 slurm.sh\n"
    Path("queue").write_text("41_0 PENDING\n")
    assert "scancel 41" in command(*submit, code=2)
    for index, stop in enumerate([signal.SIGTERM, signal.SIGUSR1]):
        task = {"args": ["bash", out / "jobs/slurm.sh"]}
        task["env"] = os.environ | {"SLURM_ARRAY_TASK_ID": str(index), "SLURM_JOB_ID": f"5{index}"}
        with subprocess.Popen(**task) as first:
            wait_for((out / f"seed={index}/latest").exists)
            first.send_signal(stop)
        assert first.returncode == 128 + signal.SIGTERM
        subprocess.run(**task, check=True)
    assert Path("scontrol.calls").read_text() == "requeue 51\n"
    Path("queue").write_text("")
    assert command(*submit)["finished"] == 2 and weights(out) == unbroken


def test_a_ray_sweep_survives_a_dead_node(unbroken):
    # Ray tries outside addresses, so it gets loopback alone. Its processes end with the namespace.
    isolated = ["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
    isolated += ["--map-root-user"] if os.geteuid() else []
    probe = subprocess.run([*isolated, "true"], capture_output=True, text=True)
    if probe.returncode:
        pytest.skip(f"Ray needs a network namespace: {probe.stderr}")
    script = Path(__file__).with_name("two_nodes.py")
    subprocess.run([*isolated, sys.executable, script, *map(str, SWEEP)], check=True, timeout=600)
    assert weights("s") == unbroken
    logs = [log.read_text() for log in Path("s/jobs").glob("*.log")]
    assert any("resumed from" in log for log in logs), logs
