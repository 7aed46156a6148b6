"""Compares the memory that `halflight check` expects of a run with its measured peak.

Each run is short, and fills its buffers. The exit code is 1 if a sum is off by more than 25%.
"""

import argparse
import tempfile
from pathlib import Path

from command import run

TOLERANCE = 0.25
TEACHER = "data.teacher.steps=0 data.teacher.episodes=20"
PIXELS = "agent.batch_size=4 agent.convolutions=[{channels=2,kernel=8,stride=8}]"
VAE = "agent.vae.pretraining={steps=500,updates=2} agent.learning_starts=100"
BOREL = "agent.collector_steps=50 agent.trials_per_task=300 agent.belief_updates=2"
# What takes the memory, a preset, its steps, and its other settings.
RUNS = [
    ("pixels", "dqn/cartpole-pixels", 10_000, f"{PIXELS} agent.learning_starts=9990"),
    (
        "floats",
        "dqn/cartpole",
        20_000,
        "env.wrappers=[{kind='frame-stack',frames=128}] agent.learning_starts=19990 env.count=50",
    ),
    (
        "memories",
        "r2d2/t-maze",
        20_000,
        "agent.memory={kind='frame-stack',window=512} agent.learning_starts=19990 env.count=50 "
        "env.args.length=500 agent.batch_size=1",
    ),
    (
        "weights",
        "dqn/cartpole",
        120,
        "agent.hidden=[2048,2048] agent.learning_starts=100 agent.batch_size=4",
    ),
    ("a batch", "r2d2/doorkey-5x5", 1000, "agent.batch_size=1024 agent.learning_starts=980"),
    (
        "frames",
        "rql-ais/doorkey-8x8",
        200,
        "agent.autoencoder={steps=50000,updates=2} agent.learning_starts=180",
    ),
    ("a rollout", "ppo/cartpole-no-velocity", 65_536, "env.count=2048 agent.epochs=1"),
    ("weights", "ppo/cartpole-no-velocity", 128, "agent.hidden=[1536,1536] env.count=4"),
    ("pixels", "ppo/cartpole-no-velocity --env cartpole-pixels", 2048, "agent.epochs=1"),
    ("a batch", "sac/pendulum-no-velocity", 400, "agent.batch_size=2048 agent.learning_starts=390"),
    ("its defaults", "pgif/umbrella", 1200, ""),
    ("pixels", "active-inference/cartpole-pixels", 110, VAE),
    ("a batch", "bc/offline-pendulum", 2, f"{TEACHER} agent.batch_size=65536"),
    ("its defaults", "brac/offline-pendulum", 2, f"{TEACHER} agent.behaviour.updates=2"),
    ("a batch", "bcq/offline-pendulum", 2, f"{TEACHER} agent.batch_size=4096"),
    ("its defaults", "varibad/gridworld", 4000, ""),
    ("trials", "borel/gridworld", 2, BOREL),
    ("its defaults", "demo-marl/dec-tiger", 2000, ""),
    ("its defaults", "dpt/darkroom", 2, ""),
    ("its defaults", "q-table/tiger", 10_000, ""),
    ("its defaults", "hmm-q/four-state", 5000, ""),
    ("its defaults", "spectral/tiger", 100_000, "agent.planner=po-uct"),
    ("its defaults", "bam-qmdp/frozen-lake", 2000, ""),
    ("its defaults", "rem-dyna/river-swim", 500, ""),
    ("its defaults", "pilco/swing-up", 180, "agent.model_iterations=2 agent.policy_iterations=2"),
    ("its defaults", "snap/sysadmin", 1, ""),
    ("a model", "solver/tiger --env rock-sample", 1, "agent.backups=100"),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", default="target/release/halflight")
    parser.add_argument("only", nargs="*", help="agents to measure; by default, all")
    options, missed = parser.parse_args(), 0
    print("| Run | Large part | Sum, MB | Peak, MB | Ratio |\n|---|---|--:|--:|--:|")
    for part, name, steps, settings in RUNS:
        preset, *task = name.split(" --env ")
        if options.only and preset.split("/")[0] not in options.only:
            continue
        keys = [f"env={{id='{of}'}}" for of in task]
        keys += [f"steps={steps}", "threads=1", "eval.every=0", *settings.split()]
        changes = [f"--set={key}" for key in keys]
        expected = run(options.binary, "check", preset, *changes, "--json").result["memory_mb"]
        with tempfile.TemporaryDirectory() as folder:
            out = Path(folder, "run")
            trained = run(options.binary, "train", preset, *changes, "--out", out, "--json")
        peak = trained.megabytes * 2**20 / 1e6
        missed += abs(expected / peak - 1) > TOLERANCE
        print(
            f"| `{name}` | {part} | {expected} | {peak:.0f} | {expected / peak:.2f} |", flush=True
        )
    raise SystemExit(missed > 0)


if __name__ == "__main__":
    main()
