"""Prints pyRDDLGym's mean return and its standard error under uniformly random legal actions."""

import itertools
import json
import random
import statistics
import sys

import pyRDDLGym

folder, episodes = sys.argv[1], int(sys.argv[2])
scores = {}
for domain in sys.argv[3:]:
    files = [f"{folder}/{domain}/POMDP/{name}.rddl" for name in ("domain", "instance1")]
    env, rng, returns = pyRDDLGym.make(*files), random.Random(0), []
    counts = range(env.max_allowed_actions + 1)
    actions = [bits for count in counts for bits in itertools.combinations(env.action_space, count)]
    for episode in range(episodes):
        env.reset(seed=episode)
        steps = (env.step(dict.fromkeys(rng.choice(actions), True)) for _ in range(env.horizon))
        returns.append(sum(step[1] for step in steps))
    scores[domain] = [statistics.mean(returns), statistics.stdev(returns) / episodes**0.5]
print(json.dumps(scores))
