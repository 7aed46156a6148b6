"""Compares PGIF with its baselines on Umbrella, by the regret of 1,000 training episodes.

    python3 benches/umbrella.py            lengths 5, 10, 20 and 40
    python3 benches/umbrella.py --sweep    the 23 lengths of bsuite
    python3 benches/umbrella.py --tune     six candidates for each method, on length 10

A wrong episode has a regret of 2, so random play has 1 and optimal play 0.
"""

import argparse
import itertools
import json
import statistics
import tempfile
from dataclasses import dataclass
from pathlib import Path

from command import run

EPISODES = 1000
LENGTHS = [5, 10, 20, 40]
SWEEP = [*range(1, 11), 12, 14, 17, 20, 25, *range(30, 101, 10)]
TUNING_LENGTH = 10
TUNING_SEEDS = range(100, 103)
RATES = [3e-3, 1e-2]

SAC = (
    "kind='sac', n_step=1, batch_size=32, update_every=4, learning_starts=200, hidden=[8],"
    " target_rate=0.05, temperature=0.1, discount=0.99, replay={sequence_length=10},"
    " reward_scale=1, exploration_bonus=0"
)
PPO = (
    "kind='ppo', rollout_length=20, gae_lambda=1, hidden=[32], epochs=4, minibatches=4, ais=false,"
    " shared_memory=false, barrier_weight=0, centered_steps=0"
)
PGIF_PPO = f"{PPO}, entropy_weight=[0.03, 0]"
NO_MEMORY, LSTM = "memory={kind='none'}", "memory={kind='lstm', size=16}"


@dataclass
class Method:
    name: str
    slots: int
    # The [agent] table, with RATE and KNOB for the two tuned values.
    agent: str
    knobs: list[float]
    # What --tune chose.
    rate: float
    knob: float


def baseline(base: str, rest: str) -> str:
    return f"{{{base}, learning_rate=RATE, embedding=[], {rest}}}"


def pgif(base: str, auxiliary: str) -> str:
    future = f"auxiliary='{auxiliary}', kl_weight=KNOB"
    return f"{{kind='pgif', base={baseline(base, NO_MEMORY)}, future={{{future}}}}}"


PRICES = [0.1, 0.5, 3]
METHODS = [
    Method(
        "PPO-LSTM", 8, baseline(PPO, f"{LSTM}, entropy_weight=KNOB"), [0, 0.01, 0.1], 3e-3, 0.01
    ),
    Method(
        "SAC", 4, baseline(SAC, f"{NO_MEMORY}, target_entropy=KNOB"), [0.1, 0.3, 0.6], 1e-2, 0.3
    ),
    Method("PGIF-PPO VPN", 8, pgif(PGIF_PPO, "vpn"), PRICES, 3e-3, 3),
    Method("PGIF-PPO Force", 8, pgif(PGIF_PPO, "force"), PRICES, 1e-2, 0.1),
    Method("PGIF-SAC VPN", 4, pgif(SAC, "vpn"), PRICES, 1e-2, 3),
    Method("PGIF-SAC Force", 4, pgif(SAC, "force"), PRICES, 1e-2, 3),
]


def regret(
    binary: str, method: Method, tuned: tuple[float, float], length: int, seed: int
) -> float:
    agent = method.agent.replace("RATE", str(tuned[0])).replace("KNOB", str(tuned[1]))
    steps = EPISODES * length
    settings = [f"agent={agent}", f"env.count={method.slots}", f"env.args.length={length}"]
    # The only logged line then has the mean over every episode.
    settings += ["eval.every=0", "checkpoint.every=0", "log.every=0"]
    flags = [word for setting in settings for word in ("--set", setting)]
    with tempfile.TemporaryDirectory() as out:
        command = ["--env", "umbrella", "--steps", steps, "--seed", seed, "--threads", 1]
        run(binary, "train", *command, *flags, "--out", out, "--json")
        (line,) = (Path(out) / "metrics.jsonl").read_text().splitlines()
    return 1 - float(json.loads(line)["train/last_reward"])


def tune(binary: str, method: Method) -> str:
    def mean_regret(tuned: tuple[float, float]) -> float:
        return statistics.mean(
            regret(binary, method, tuned, TUNING_LENGTH, seed) for seed in TUNING_SEEDS
        )

    found = {tuned: mean_regret(tuned) for tuned in itertools.product(RATES, method.knobs)}
    ranked = sorted(found, key=found.__getitem__)
    return f"{method.name}: " + ", ".join(f"{tuned} {found[tuned]:.3f}" for tuned in ranked)


def mean_and_error(values: list[float]) -> str:
    error = statistics.stdev(values) / len(values) ** 0.5 if len(values) > 1 else float("nan")
    return f"{statistics.mean(values):.2f} ± {error:.2f}"


def compare(binary: str, method: Method, lengths: list[int], seeds: int) -> str:
    tuned = (method.rate, method.knob)
    by_seed = [[regret(binary, method, tuned, of, seed) for of in lengths] for seed in range(seeds)]
    cells = [", ".join(f"{of:.2f}" for of in column) for column in zip(*by_seed, strict=True)]
    cells.append(mean_and_error([1 - statistics.mean(row) for row in by_seed]))
    cells.append(mean_and_error([statistics.mean(of < 0.5 for of in row) for row in by_seed]))
    return f"| {method.name} | {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--binary", default="target/release/halflight")
    parser.add_argument("--seeds", type=int, default=3)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--sweep", action="store_true")
    mode.add_argument("--tune", action="store_true")
    args = parser.parse_args()
    if args.tune:
        for method in METHODS:
            print(tune(args.binary, method), flush=True)
        return
    lengths = SWEEP if args.sweep else LENGTHS
    titles = ["Method", *(f"L = {of}" for of in lengths), "1 − regret", "Share below 0.5"]
    print(f"| {' | '.join(titles)} |\n|{'---|' * len(titles)}")
    for method in METHODS:
        print(compare(args.binary, method, lengths, args.seeds), flush=True)


if __name__ == "__main__":
    main()
