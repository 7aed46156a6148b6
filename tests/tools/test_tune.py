"""`halflight tune`, and the best setting of a sweep."""

import json
import os
import signal
import statistics
import sys
from pathlib import Path

import optuna
import pytest
import tomllib
from common import command, notices, processes_with, start, wait_for
from pruning import prune_a_slow_trial

# The cue is seen two steps before the turn, so a window of 3 is needed, and the config has 1.
MAZE = ["q-table/t-maze", "--set", "env.args.length=2", "--steps", 20_000]
TUNE = ["tune", *MAZE, "--set", "agent.memory.window=1", "--jobs", 1, "--trials", 12]
TUNE += ["--space", "agent.memory.window=int(1,4)", "--space", "agent.epsilon.decay=times(0.05,2)"]


def final(run, metric="eval/discounted_return"):
    return json.loads(Path(run, "metrics.jsonl").read_text().splitlines()[-1])[metric]


def config(path):
    return tomllib.loads(Path(path).read_text())


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    return folder, command(*TUNE, "--out", folder)


def test_a_search_finds_the_memory_that_the_task_needs(unbroken):
    folder, result = unbroken
    assert config(folder / "best.toml")["agent"]["memory"]["window"] >= 3
    command("train", folder / "best.toml", "--seed", 7, "--out", "run")
    assert command("eval", "run")["mean_return"] == 4
    assert result["trials"][0]["settings"] == {} and result["candidates"][-1]["name"] == "untuned"
    # Each trial has its own seed, and three others confirm them.
    assert len({config(path)["seed"] for path in folder.glob("*/config.toml")}) == 12 + 3
    for candidate in result["candidates"]:
        scores = [final(run) for run in folder.glob(f"{candidate['name']},seed=*")]
        assert len(scores) == 3 and candidate["mean"] == pytest.approx(statistics.mean(scores))


def test_optuna_reads_the_study(unbroken):
    folder, result = unbroken
    study = optuna.load_study(study_name="halflight", storage=f"sqlite:///{folder}/optuna.db")
    assert {of["state"] for of in result["trials"]} == {"complete", "pruned"}
    for theirs, ours in zip(study.trials, result["trials"], strict=True):
        run = folder / f"trial-{theirs.number}"
        assert theirs.state.name.lower() == ours["state"]
        window = config(run / "config.toml")["agent"]["memory"]["window"]
        assert theirs.params["agent.memory.window"] == window
        assert ours["state"] == "pruned" or theirs.value == final(run)


def test_a_killed_search_ends_as_an_unbroken_one(unbroken, tmp_path):
    for number, ending in [(3, signal.SIGKILL), (7, signal.SIGTERM)]:
        search = start(*TUNE, "--out", "s")
        wait_for(Path(f"s/trial-{number}/metrics.jsonl").exists)
        search.send_signal(ending)
        search.communicate()
        assert search.returncode == (-9 if ending == signal.SIGKILL else 128 + ending)
        wait_for(lambda: not processes_with(str(tmp_path / "s/trial")))
        assert not Path("s/best.toml").exists()
        if ending == signal.SIGKILL:
            written = [Path(f"s/jobs/trial-{of}.log").stat().st_mtime_ns for of in range(3)]
    result = command(*TUNE, "--out", "s")
    assert all(result[key] == unbroken[1][key] for key in ("trials", "candidates"))
    assert written == [Path(f"s/jobs/trial-{of}.log").stat().st_mtime_ns for of in range(3)]
    assert "another config" in command(*TUNE, "--set", "agent.discount=0.5", "--out", "s", code=2)
    assert "another goal" in command(*TUNE, "--metric", "eval/length", "--out", "s", code=2)


def test_a_pruned_run_is_stopped():
    prune_a_slow_trial()


def test_a_misspelt_metric_can_be_corrected_and_minimized():
    tune = [*TUNE[:-6], "--space", "env.time_limit=1,2", "--trials", 4, "--confirm", 0]
    tune += ["--minimize", "--out", "s", "--metric"]
    assert "`eval/length`" in command(*tune, "eval/lenght", code=2)
    result, said = notices(*tune, "eval/length")
    assert result["candidates"][0]["settings"] == {"env.time_limit": 1}
    assert {of["score"] for of in result["trials"]} == {1, 2} and "may change what" in said


def test_a_search_whose_trials_all_fail_gives_up():
    Path("broken.py").write_text(
        "import gymnasium as gym\n"
        "class Broken(gym.Wrapper):\n"
        "    def step(self, action): raise OSError('the pole snapped')\n"
        "gym.register('Broken-v0', lambda: Broken(gym.make('CartPole-v1')))\n"
    )
    task = ["--agent", "dqn", "--env", "gym:broken:Broken-v0", "--set", "env.workers=1"]
    said = command("tune", *task, "--jobs", 1, "--out", "s", code=1)
    assert "3 trials failed" in said and "the pole snapped" in said


def test_the_default_space_leaves_out_the_keys_that_are_set():
    def keys(*flags):
        result = command("tune", "dqn/cartpole", *flags, "--out", "s", "--dry-run")
        return {of.split("=")[0] for of in result["space"]}

    assert keys() - keys("--set", "agent.discount=0.9") == {"agent.discount"}
    assert not Path("s").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--space", "agent.batch_sise=8,16"], "batch_size"),
        (["--space", "agent.batch_size=int(0,8)"], "batch_size=0"),
        (["--space", "agent.batch_size=uniform(8,16)"], "batch_size=10.55"),
        (["--space", "agent.activation=times(1,2)"], "positive number"),
        (["--space", "env.id=tiger,t-maze"], "one task"),
        (["--set", "eval.every=0"], "eval.every"),
        (["--address", "auto"], "--backend ray"),
    ],
)
def test_bad_input_writes_nothing(flags, message):
    assert message in command("tune", "dqn/cartpole", *flags, "--out", "s", code=2)
    assert not Path("s").exists()


def test_a_missing_optuna_is_named():
    # Without its site packages, this Python has no Optuna.
    Path("bare").write_text(f'#!/bin/sh\nexec {sys.executable} -S "$@"\n')
    Path("bare").chmod(0o755)
    for python in ("./bare", "./absent"):
        said = command(*TUNE, "--out", "s", code=2, env=os.environ | {"HALFLIGHT_PYTHON": python})
        assert "pip install optuna" in said and not Path("s").exists()


def test_a_sweep_names_the_best_setting_of_each_task():
    sweep = ["sweep", *MAZE, "--grid", "agent.memory.window=1,3", "--seeds", 3, "--out", "s"]
    (best,) = command(*sweep)["best"]
    scores = [final(run) for run in Path("s").glob("memory.window=3,*")]
    assert best["setting"] == "agent.memory.window=3"
    assert best["mean"] == pytest.approx(statistics.mean(scores)) and best["runs"] == 3
    (worst,) = command(*sweep, "--metric", "eval/return", "--minimize")["best"]
    assert worst["setting"] == "agent.memory.window=1"
    result, said = notices(*sweep, "--metric", "eval/retrun")
    assert result["best"] == [] and "`eval/return`" in said
    # Scores on different tasks are not rivals.
    assert len(command(*sweep, "--grid", "env.time_limit=10,20")["best"]) == 2


def test_minutes_replace_the_steps_of_a_preset():
    timed = ["q-table/t-maze", "--minutes", 0.01, "--out"]
    for _ in range(2):
        assert command("sweep", *timed, "s", "--seeds", 1)["finished"] == 1
    command(
        "tune", *timed, "t", "--space", "agent.discount=0.9,0.95", "--trials", 1, "--confirm", 0
    )
    assert config("t/best.toml")["minutes"] == 0.01 and "steps" not in config("t/best.toml")


def test_a_drawn_number_scales_a_geometric_schedule():
    tune = [
        "tune",
        "--agent",
        "ppo",
        "--env",
        "tiger",
        "--steps",
        64,
        "--trials",
        1,
        "--confirm",
        0,
    ]
    tune += [
        "--set",
        "agent.entropy_weight={ geometric = [0.1, 0.001] }",
        "--set",
        "env.time_limit=5",
    ]
    (trial,) = command(*tune, "--space", "agent.entropy_weight=0.2,0.4", "--out", "s")["trials"]
    start, end = trial["settings"]["agent.entropy_weight"]["geometric"]
    assert start in (0.2, 0.4) and end == pytest.approx(start / 100)
