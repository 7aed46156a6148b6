"""Kills runs of every agent at random moments, and compares each with an unbroken run.

Half of the kills wait for a checkpoint to be half written. The exit code is 1 if a resumed run's
latest weights, best weights or metrics differ, or if an agent has no run here.
"""

import argparse
import json
import random
import subprocess
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

from command import run

TEACHER = "data.teacher.steps=1500 data.teacher.episodes=10"
VAE = "agent.vae.pretraining={steps=300,updates=60} agent.batch_size=16 agent.learning_starts=200"
BOREL = "agent.collector_steps=500 agent.trials_per_task=40 agent.belief_updates=150"
# A preset with any flags, the steps, and the settings that make each phase short.
RUNS = [
    ("rql-ais/doorkey-8x8", 12_000, "agent.autoencoder={steps=2000,updates=500,whiten=true}"),
    ("r2d2/doorkey-5x5", 4_000, ""),
    ("dqn/cartpole", 20_000, ""),
    ("ppo/cartpole-no-velocity", 30_000, ""),
    ("sac/pendulum-no-velocity", 2_500, ""),
    ("pgif/umbrella", 6_000, ""),
    ("active-inference/cartpole-pixels", 1_500, VAE),
    ("bc/offline-pendulum", 600, TEACHER),
    ("brac/offline-pendulum", 400, f"{TEACHER} agent.behaviour.updates=400"),
    ("bcq/offline-pendulum", 200, TEACHER),
    ("varibad/gridworld", 30_000, ""),
    ("rl2/gridworld", 40_000, ""),
    ("borel/gridworld", 500, BOREL),
    ("sdvt/sliders", 25_000, ""),
    ("q-table/tiger", 500_000, ""),
    ("hmm-q/four-state", 60_000, ""),
    ("spectral/tiger", 1_000_000, ""),
    ("bam-qmdp/frozen-lake", 50_000, ""),
    ("amrl-q/chain", 500_000, ""),
    ("rem-dyna/river-swim", 10_000, ""),
    ("pilco/swing-up", 120, "agent.model_iterations=10 agent.policy_iterations=10"),
    ("snap/sysadmin", 1, "agent.iterations=10"),
    ("ai-fsss/light-dark", 1, "agent.iterations=10"),
    ("demo-marl/box-pushing", 100_000, ""),
    ("in-context/energy", 8, "eval.episodes=2"),
    ("dpt/energy", 100, ""),
    ("solver/tiger --env rock-sample", 1, "agent.backups=1500"),
    ("grid-search/gridworld", 1, ""),
]


def lines_of(folder: Path) -> list[dict[str, Any]]:
    log = folder / "metrics.jsonl"
    whole = log.read_text().split("\n")[:-1] if log.exists() else []
    return [json.loads(line) for line in whole]


def outcome(folder: Path) -> object:
    policies = [folder / name / "policy.safetensors" for name in ("latest", "best")]
    lines = [
        {name: value for name, value in line.items() if not name.startswith("time/")}
        for line in lines_of(folder)
    ]
    return [policy.read_bytes() for policy in policies if policy.exists()], lines


def phase_of(folder: Path) -> str:
    """The phase of the last logged line: `steps`, or a scalar of a phase without steps."""
    last = lines_of(folder)[-1:]
    if not last:
        return "start"
    return min(name for name in last[0] if "/" in name) if "update" in last[0] else "steps"


def kill(command: list[str], folder: Path, after: float, in_write: bool) -> str | None:
    """Returns where the kill fell, or None if the run ended first."""
    partial, began = folder / ".partial", time.time()

    def is_writing() -> bool:
        try:
            return partial.stat().st_mtime >= began
        except FileNotFoundError:
            return False

    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        time.sleep(after)
        while in_write and process.poll() is None and not is_writing():
            time.sleep(0.0002)
        process.kill()
        _, message = process.communicate()
    if process.returncode > 0:
        raise SystemExit(f"failed: {' '.join(command)}\n{message.decode()}")
    return None if process.returncode == 0 else "writing" if is_writing() else phase_of(folder)


def crash(train: list[str], root: Path, kills: int, rng: random.Random) -> tuple[list[str], bool]:
    """Where the kills fell, and whether every broken run ended as the unbroken one."""
    began = time.monotonic()
    run(*train, root / "unbroken")
    seconds, expected = time.monotonic() - began, outcome(root / "unbroken")
    places: list[str] = []
    same = True
    while len(places) < kills:
        folder = Path(tempfile.mkdtemp(dir=root))
        command = [*train, str(folder)]
        while place := kill(command, folder, rng.uniform(0, seconds / 4), rng.random() < 0.5):
            places.append(place)
            if len(places) >= kills and place == "steps" or len(places) >= 2 * kills:
                break
        run(*command)
        same &= outcome(folder) == expected
    return places, same


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", default="target/release/halflight")
    parser.add_argument("--kills", type=int, default=12, help="at least, for each agent")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rng, total, faults = random.Random(args.seed), Counter[str](), 0
    untried = {of["name"] for of in run(args.binary, "list", "agents", "--json").result["agents"]}
    print("| Agent | Kills | Where they fell | Identical |\n|---|--:|---|---|")
    for what, steps, settings in RUNS:
        kind = what.partition("/")[0]
        untried.discard(kind)
        every = f"checkpoint.every={max(steps // 25, 1)} eval.every={max(steps // 4, 1)}"
        keys = [f"--set={key}" for key in f"{every} eval.episodes=2 {settings}".split()]
        flags = [f"--steps={steps}", "--threads=1", "--resume", "--json", "--out"]
        with tempfile.TemporaryDirectory() as root:
            train = [args.binary, "train", *what.split(), *keys, *flags]
            places, same = crash(train, Path(root), args.kills, rng)
        total.update(places)
        faults += not same
        where = ", ".join(f"{place} {count}" for place, count in Counter(places).items())
        print(f"| `{kind}` | {len(places)} | {where} | {'yes' if same else 'NO'} |", flush=True)
    print(f"\n{total.total()} kills, {total['writing']} in a write; {faults} agents differ.")
    raise SystemExit(f"no run for {', '.join(untried)}" if untried else faults > 0)


if __name__ == "__main__":
    main()
