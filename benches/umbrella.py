"""Compares PGIF with its baselines on Umbrella, by the regret of their training episodes.

    python3 benches/umbrella.py            lengths 5, 10, 20 and 40, recorded in results.jsonl
    python3 benches/umbrella.py --sweep    the 23 lengths of bsuite, printed
    python3 benches/umbrella.py --tune     six candidates for each method, on length 10

A wrong episode has a regret of 2, so random play has 1 and optimal play 0.
"""

import argparse
import itertools
import shlex
import statistics
from dataclasses import dataclass

from command import train
from rows import FIRST_SEED, Row, record

LENGTHS = [5, 10, 20, 40]
SWEEP = [*range(1, 11), 12, 14, 17, 20, 25, *range(30, 101, 10)]
TUNING_LENGTH = 10
TUNING_SEEDS = range(3)

# Its returns span the episode, which the paper's do not. With one-step targets it hardly learns.
SAC = (
    "kind='sac', n_step=100, batch_size=16, update_every=2, learning_starts=20, hidden=[16],"
    " target_rate=0.05, temperature=0.1, discount=1, replay={sequence_length=10, burn_in=0},"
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
    rates: list[float]
    knobs: list[float]
    # What --tune chose.
    rate: float
    knob: float


def baseline(base: str, rest: str) -> str:
    return f"{{{base}, learning_rate=RATE, embedding=[], {rest}}}"


def pgif(base: str, auxiliary: str) -> str:
    future = f"auxiliary='{auxiliary}', kl_weight=KNOB"
    return f"{{kind='pgif', base={baseline(base, NO_MEMORY)}, future={{{future}}}}}"


PRICES = [0.3, 3, 30]
PPO_RATES, SAC_RATES = [3e-3, 1e-2], [1e-3, 3e-3]
PPO_LSTM = baseline(PPO, f"{LSTM}, entropy_weight=KNOB")
PLAIN_SAC = baseline(SAC, f"{NO_MEMORY}, target_entropy=KNOB")
METHODS = [
    Method("PPO-LSTM", 8, PPO_LSTM, PPO_RATES, [0, 0.01, 0.1], 3e-3, 0.01),
    Method("PGIF-PPO VPN", 8, pgif(PGIF_PPO, "vpn"), PPO_RATES, PRICES, 3e-3, 30),
    Method("PGIF-PPO Force", 8, pgif(PGIF_PPO, "force"), PPO_RATES, PRICES, 1e-2, 0.3),
    Method("SAC", 1, PLAIN_SAC, SAC_RATES, [0.1, 0.3, 0.6], 1e-3, 0.1),
    Method("PGIF-SAC VPN", 1, pgif(SAC, "vpn"), SAC_RATES, PRICES, 1e-3, 30),
    Method("PGIF-SAC Force", 1, pgif(SAC, "force"), SAC_RATES, PRICES, 1e-3, 30),
]


@dataclass
class Bench:
    binary: str
    episodes: int

    def regret(self, method: Method, tuned: tuple[float, float], length: int, seed: int) -> float:
        agent = method.agent.replace("RATE", str(tuned[0])).replace("KNOB", str(tuned[1]))
        settings = [f"agent={agent}", f"env.count={method.slots}", f"env.args.length={length}"]
        # The only logged line then has the mean over every episode.
        settings += ["eval.every=0", "checkpoint.every=0", "log.every=0"]
        flags = [word for setting in settings for word in ("--set", setting)]
        flags += ["--env", "umbrella", "--steps", str(self.episodes * length)]
        (reward,) = train(self.binary, shlex.join(flags), seed).logged("train/last_reward")
        return 1 - reward

    def tune(self, method: Method) -> str:
        def mean_regret(tuned: tuple[float, float]) -> float:
            return statistics.mean(
                self.regret(method, tuned, TUNING_LENGTH, seed) for seed in TUNING_SEEDS
            )

        found = {of: mean_regret(of) for of in itertools.product(method.rates, method.knobs)}
        ranked = sorted(found, key=found.__getitem__)
        return f"{method.name}: " + ", ".join(f"{tuned} {found[tuned]:.3f}" for tuned in ranked)

    def measure(self, method: Method, lengths: list[int], seed: int) -> list[float]:
        tuned = (method.rate, method.knob)
        return [round(self.regret(method, tuned, length, seed), 3) for length in lengths]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--binary", default="target/release/halflight")
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--episodes", type=int, default=1000, help="bsuite has 10000")
    names = [method.name for method in METHODS]
    parser.add_argument("--only", nargs="+", default=names, choices=names)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--sweep", action="store_true")
    mode.add_argument("--tune", action="store_true")
    args = parser.parse_args()
    bench = Bench(args.binary, args.episodes)
    for method in (method for method in METHODS if method.name in args.only):
        if args.tune:
            print(bench.tune(method), flush=True)
            continue
        for seed in range(FIRST_SEED, FIRST_SEED + args.seeds):
            regrets = bench.measure(method, SWEEP if args.sweep else LENGTHS, seed)
            row: Row = {
                "table": "umbrella",
                "task": f"{args.episodes} episodes",
                "variant": method.name,
            }
            row |= {
                "seed": seed,
                "regrets": regrets,
                "score": round(1 - statistics.mean(regrets), 4),
            }
            (print if args.sweep else record)(row)


if __name__ == "__main__":
    main()
