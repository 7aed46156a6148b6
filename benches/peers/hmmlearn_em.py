"""Time hmmlearn's EM, in its faster scaling form, on a Gaussian HMM started near the truth.

    python hmmlearn_em.py --save series.csv

Prints one JSON line. The saved series lets halflight be timed on the same data.
"""

import argparse
import json
import time

import numpy as np
from hmmlearn.hmm import GaussianHMM
from numpy.typing import NDArray

SPACING = 2.0
NOISE = 0.5
JUMP_PROBABILITY = 0.1


def simulate(states: int, length: int) -> NDArray[np.float64]:
    """One column of evenly spaced levels, with jumps to any other level."""
    rng = np.random.default_rng(0)
    jumps = (rng.random(length) < JUMP_PROBABILITY) * rng.integers(1, states, length)
    path = np.cumsum(jumps) % states
    series: NDArray[np.float64] = SPACING * path + rng.normal(0, NOISE, length)
    return series[:, None]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--states", type=int, default=8)
    parser.add_argument("--length", type=int, default=200_000)
    parser.add_argument("--iterations", type=int, default=20)
    parser.add_argument("--save", metavar="FILE", help="write the series as CSV")
    args = parser.parse_args()

    states = args.states
    series = simulate(states, args.length)
    if args.save:
        np.savetxt(args.save, series, header="y", comments="", fmt="%.9g")

    model = GaussianHMM(
        states,
        n_iter=args.iterations,
        tol=-np.inf,
        init_params="",
        implementation="scaling",
    )
    model.startprob_ = np.full(states, 1 / states)
    model.transmat_ = np.full((states, states), 1 / states)
    model.means_ = SPACING * np.arange(states)[:, None] + 0.3
    model.covars_ = np.ones((states, 1))
    start = time.perf_counter()
    model.fit(series)
    seconds = time.perf_counter() - start
    result = {
        "seconds_per_iteration": seconds / args.iterations,
        "log_likelihood": model.score(series),
    }
    print(json.dumps(result))


if __name__ == "__main__":
    main()
