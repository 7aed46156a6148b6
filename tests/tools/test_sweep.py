"""Sweeps on this machine, on Ray and through stand-ins for Slurm."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import tomllib
from common import SMALL_PPO, command, finish, notices, processes_with, start, wait_for, weights

# Left to itself, so short a run might put off every checkpoint until its end.
SWEEP = ["sweep", *SMALL_PPO, "--steps", 60_000, "--seeds", 2, "--set", "checkpoint.every=6000"]
TINY = ["sweep", "--agent", "q-table", "--env", "t-maze", "--set", "checkpoint.every=500"]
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


def test_a_killed_sweep_leaves_no_run_training(tmp_path):
    endless = ["--steps", "1e12", "--set", "checkpoint.every=0", "--set", "log.every=50000"]
    with start(*TINY, *endless, "--seeds", 2, "--jobs", 2, "--out", "s") as sweep:
        wait_for(lambda: sum(bool(of.read_text()) for of in Path("s").glob("*/*.jsonl")) == 2)
        runs = str(tmp_path / "s/seed=")
        assert len(processes_with(runs)) == 2
        sweep.kill()
    try:
        wait_for(lambda: not processes_with(runs))
    finally:
        for orphan in processes_with(runs):
            os.kill(orphan, signal.SIGKILL)
    assert all(command("check", f"s/seed={seed}")["steps"] > 0 for seed in (0, 1))


def flip_a_bit(path):
    contents = bytearray(path.read_bytes())
    contents[-1] ^= 1
    path.write_bytes(contents)


def untimed_log(run):
    lines = map(json.loads, (run / "metrics.jsonl").read_text().splitlines())
    return [{key: of[key] for key in of if not key.startswith("time/")} for of in lines]


def test_damaged_finished_runs_are_named_and_mended():
    harms = [
        ("step 1500", lambda run: (run / "latest/policy.safetensors").write_bytes(b"")),
        ("step 1500", lambda run: flip_a_bit(run / "latest/training.safetensors")),
        ("step 1500", lambda run: shutil.rmtree(run / "latest")),
        ("step 1500", lambda run: flip_a_bit(run / "metrics.jsonl")),
        ("the start", lambda run: (run / "metrics.jsonl").write_text("{\n")),
        ("the start", lambda run: (run / "config.toml").unlink()),
        ("the start", lambda run: flip_a_bit(run / "best/policy.safetensors")),
        ("the start", lambda run: [flip_a_bit(of) for of in run.glob("[lp]*/spaces.bin")]),
    ]
    sweep = [*TINY, "--set", "env.count=1", "--seeds", len(harms) + 1, "--out", "s"]
    command(*sweep, "--steps", 2000)
    runs = sorted(Path("s").glob("seed=*"))
    before = weights("s"), [untimed_log(run) for run in runs]
    for run, (_, harm) in zip(runs, harms, strict=False):
        harm(run)
    # They are mended to their own length, though fewer steps are asked for.
    result, said = notices(*sweep, "--steps", 1000)
    for run, (origin, _) in zip(runs, harms, strict=False):
        assert f"{run.name} is trained again from {origin}, because" in said
    assert [bool(run["damage"]) for run in result["runs"]] == [True] * len(harms) + [False]
    assert (weights("s"), [untimed_log(run) for run in runs]) == before
    assert [run["state"] for run in command("report", "s")["runs"]] == ["finished"] * len(runs)
    assert Path("s/.damaged/seed=4-1/metrics.jsonl").read_text() == "{\n"
    assert "again" not in notices(*sweep, "--steps", 2000)[1]


def test_fewer_steps_leave_finished_runs_finished():
    sweep = [*TINY, "--set", "env.count=1", "--out", "s"]
    command(*sweep, "--steps", 2000, "--seeds", 4)
    # As if the sweep had been killed just as this run ended.
    Path("s/jobs/seed=1.done").unlink()
    # As an earlier version left a run that it repeated with fewer steps.
    for path in map(Path, ["s/seed=2/config.toml", "s/jobs/seed=2.done"]):
        path.write_text(path.read_text().replace("steps = 2000", "steps = 1000"))
    # As if this one had been killed after its checkpoint at step 1500.
    shutil.rmtree("s/seed=3/latest")
    Path("s/seed=3/previous").rename("s/seed=3/latest")
    Path("s/jobs/seed=3.done").unlink()
    before, log = weights("s"), Path("s/jobs/seed=0.log").read_bytes()
    del before["seed=3"]
    for _ in range(2):
        result, said = notices(*sweep, "--set", "steps=1e3", "--seeds", 5)
        assert result["finished"] == 5 and "4 of the runs are already longer" in said
        runs = [(run["state"], run["steps"]) for run in command("report", "s")["runs"]]
        assert runs == [("finished", steps) for steps in (2000, 2000, 2000, 1501, 1000)]
    assert before.items() < weights("s").items() and Path("s/jobs/seed=0.log").read_bytes() == log
    command(*sweep, "--steps", 3000, "--seeds", 5)
    assert [run["steps"] for run in command("report", "s")["runs"]] == [3000] * 5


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


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """Makes stand-ins for Slurm's commands from lines of shell. Each keeps a list of its calls."""
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def install(sbatch="echo 41", scontrol="", squeue=""):
        for name, body in [("sbatch", sbatch), ("scontrol", scontrol), ("squeue", squeue)]:
            Path(name).write_text(f'#!/bin/bash\necho "$@" >> {tmp_path}/{name}.calls\n{body}\n')
            Path(name).chmod(0o755)

    return install


def test_a_slurm_task_survives_preemption_and_its_time_limit(unbroken, slurm):
    slurm(squeue="cat queue")
    out = Path("it's $(a) sweep")
    submit = [*SWEEP, "--backend", "slurm", "--sbatch=--time=5", "--out", out]
    assert command(*submit)["slurm_job"] == "41"
    assert Path("sbatch.calls").read_text() == "--parsable --time=5 slurm.sh\n"
    Path("queue").write_text("41_0 PENDING\n")
    assert "scancel 41" in command(*submit, code=2)
    for index, stop in enumerate([signal.SIGTERM, signal.SIGUSR1]):
        task = {"args": ["bash", out / "jobs/slurm.sh"]}
        # Slurm gives the last task the array's own id.
        ids = {"ARRAY_JOB_ID": 41, "ARRAY_TASK_ID": index, "JOB_ID": 42 - index}
        task["env"] = os.environ | {f"SLURM_{name}": str(of) for name, of in ids.items()}
        with subprocess.Popen(**task) as first:
            wait_for((out / f"seed={index}/latest").exists)
            first.send_signal(stop)
        assert first.returncode == 128 + signal.SIGTERM
        subprocess.run(**task, check=True)
    assert Path("scontrol.calls").read_text() == "requeue 41_1\n"
    Path("queue").write_text("")
    assert command(*submit)["finished"] == 2 and weights(out) == unbroken


# It refuses a task whose number is LIMIT or more, and numbers the arrays that it takes from 41.
LIMITED_SBATCH = """
last=$(grep -oP -- '--array=0-\\K[0-9]+' "${@: -1}")
[ "$last" -lt LIMIT ] || { echo "sbatch: error: Invalid job array specification" >&2; exit 1; }
echo "${@: -1}" >> taken
echo "Welcome to cluster 7"
echo "$((40 + $(wc -l < taken)));far"
"""


def arrays_taken():
    """The names of the runs in each array."""
    scripts = [Path("s/jobs", of).read_text() for of in Path("s/jobs/taken").read_text().split()]
    return [re.findall(r"seed=\d+", re.search("names=.*", script)[0]) for script in scripts]


@pytest.mark.parametrize(
    ("limit", "scontrol", "runs", "sizes"),
    [
        (1001, "", 1003, [1001, 2]),
        (5000, "echo 'MaxArraySize            = 5000'", 1003, [1003]),
        (4, "", 10, [2] * 5),
    ],
)
def test_a_long_sweep_becomes_several_arrays(slurm, limit, scontrol, runs, sizes):
    slurm(LIMITED_SBATCH.replace("LIMIT", str(limit)), scontrol)
    result = command(*TINY, "--seeds", runs, "--backend", "slurm", "--out", "s")
    assert [len(names) for names in arrays_taken()] == sizes
    assert sum(arrays_taken(), []) == [f"seed={seed}" for seed in range(runs)]
    assert result["slurm_jobs"] == [str(41 + number) for number in range(len(sizes))]
    assert "dependency" not in Path("sbatch.calls").read_text()


def test_arrays_take_turns_and_their_own_cluster_is_asked(slurm):
    # With `--clusters`, squeue names the cluster even if its queue is empty.
    squeue = '[ "$3" = --clusters=far ] && echo "CLUSTER: far" && { grep -- "$2" queue || true; }'
    slurm(LIMITED_SBATCH.replace("LIMIT", "2"), squeue=squeue)
    submit = [*TINY, "--seeds", 4, "--jobs", 1, "--out", "s"]
    submit += ["--backend", "slurm", "--sbatch=-Mall"]
    assert command(*submit)["slurm_job"] == "41"
    last = Path("sbatch.calls").read_text().splitlines()[-1]
    assert last == "--parsable -Mall --dependency=afterany:41 --clusters=far slurm-2.sh"
    Path("queue").write_text("--jobs=42\n")
    assert "`scancel --clusters=far 42`" in command(*submit, code=2)
    Path("queue").write_text("")
    assert command(*submit)["slurm_jobs"] == ["43", "44"]


def test_slurm_is_asked_for_the_memory_that_a_run_needs(slurm):
    def megabytes(capacity, *flags):
        buffer = ["--set", f"agent.replay.capacity={capacity}", "--steps", "1e9"]
        said = notices("sweep", "dqn/cartpole", *buffer, "--backend", "slurm", *flags, "--out", "s")
        found = re.search(r"#SBATCH.* --mem=(\d+)M", Path("s/jobs/slurm.sh").read_text())
        return found and int(found[1]), said[1]

    slurm()
    small, large = megabytes(1000)[0], megabytes(10_000_000)[0]
    # A step holds at least four floats of CartPole, an action and a reward.
    least = 10_000_000 * 24 / 2**20
    assert 200 < small < 2000 and least < large - small < 20 * least
    assert megabytes(1000, "--sbatch=--mem-per-cpu=1G")[0] is None
    refusal = "sbatch: error: Memory specification can not be satisfied"
    slurm(f'grep -q -- --mem= slurm.sh && echo "{refusal}" >&2 && exit 1; echo 41')
    request, said = megabytes(1000)
    assert request is None and refusal in said


def test_a_ray_sweep_survives_a_dead_node_and_works_from_outside(unbroken):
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
