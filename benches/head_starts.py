"""Measures what a warm start saves, and what a privileged critic adds, over several seeds."""

import argparse
import statistics
import tempfile
from pathlib import Path

from command import run

SHARED = "threads=1 eval.every=0 agent.memory={kind='lstm',size=64,layers=1} agent.embedding=[]"
PPO = (
    f"{SHARED} agent.kind=ppo env.count=32 agent.rollout_length=32 agent.epochs=4 "
    "agent.minibatches=4 agent.hidden=[64] agent.shared_memory=false agent.gae_lambda=0.8 "
    "agent.learning_rate=[2e-3,0] agent.ais=false agent.exploration_bonus=0 agent.centered_steps=0"
    " agent.barrier_weight=0 agent.advantage_smoothing=0"
)
SAC = f"{SHARED} agent.kind=sac agent.batch_size=16 agent.update_every=16 agent.exploration_bonus=0"
POLE = f"{PPO} agent.entropy_weight=0 env.id=cartpole-no-velocity"
EXPLORING = f"{PPO} agent.entropy_weight=[0.1,0]"
# A name, the source's settings and steps, the change, and the steps of a cold run.
CHANGES = [
    ("`cartpole-no-velocity`, with noise added", POLE, 500_000,
     "env.wrappers=[{kind='noise',std=0.005}]", 500_000),
    ("`t-maze`, from length 5 to 10", f"{EXPLORING} env.id=t-maze env.args.length=5", 200_000,
     "env.args.length=10", 500_000),
    ("`hallway`, with 20% of observations wrong", f"{EXPLORING} env.id=hallway", 300_000,
     "env.wrappers=[{kind='noise',probability=0.2}]", 300_000),
]  # fmt: skip
# An agent, its settings, a task and the steps.
CRITICS = [
    ("ppo", EXPLORING, "t-maze", 200_000),
    ("ppo", EXPLORING, "hallway", 200_000),
    ("sac", SAC, "t-maze", 20_000),
]


class Runs:
    def __init__(self, binary: str, seeds: int, folder: Path) -> None:
        self.binary, self.seeds, self.folder = binary, range(seeds), folder

    def scores(self, name: str, settings: str, steps: int, key: str, source: str = "") -> str:
        """The mean over the seeds and its standard error. Each starts from its seed of `source`."""
        found = []
        for seed in self.seeds:
            out = self.folder / f"{name}-{seed}"
            flags = [f"--set={setting}" for setting in settings.split()]
            flags += ["--init", f"{self.folder}/{source}-{seed}"] if source else []
            run(
                self.binary,
                "train",
                *flags,
                "--steps",
                steps,
                "--seed",
                seed,
                "--out",
                out,
                "--json",
            )
            found.append(run(self.binary, "eval", out, "--episodes=200", "--json").result[key])
        error = statistics.stdev(found) / len(found) ** 0.5
        return f"{statistics.mean(found):.3f} ± {error:.3f}"


def warm_starts(runs: Runs) -> None:
    print("| Change | Steps | Cold | Cold, a fifth | Warm, untrained | Warm, a fifth |")
    for number, (name, settings, first_steps, change, steps) in enumerate(CHANGES):
        source, changed = f"source-{number}", f"{settings} {change}"
        runs.scores(source, settings, first_steps, "mean_return")
        kinds = [(steps, ""), (steps // 5, ""), (1, source), (steps // 5, source)]
        cells = [
            runs.scores(f"warm-{number}-{kind}", changed, length, "mean_return", start)
            for kind, (length, start) in enumerate(kinds)
        ]
        print(f"| {name} | {steps:,} | {' | '.join(cells)} |", flush=True)


def critics(runs: Runs) -> None:
    print("| Agent | Task | Steps | Plain | Privileged critic | Ceiling |")
    hidden = "env.privileged=['state']"
    for agent, settings, task, steps in CRITICS:
        cells = [
            runs.scores(
                f"{agent}-{task}-{kind}",
                f"{settings} env.id={task} {change}",
                steps,
                "mean_discounted_return",
            )
            for kind, change in enumerate(["", hidden, f"{hidden} env.reveal_privileged=true"])
        ]
        print(f"| `{agent}` | `{task}` | {steps:,} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["warm-starts", "critics"])
    parser.add_argument("--binary", default="target/release/halflight")
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        runs = Runs(options.binary, options.seeds, Path(folder))
        (critics if options.what == "critics" else warm_starts)(runs)


if __name__ == "__main__":
    main()
