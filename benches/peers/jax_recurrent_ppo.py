"""Recurrent PPO with the environment and the update compiled by JAX: the fastest Python setup.

    python jax_recurrent_ppo.py --steps 400000

Its card games, networks and settings are those of `sb3_recurrent_ppo.py`. Prints one JSON
line; `seconds` leaves out compilation, which is reported beside it. `mean_return` is estimated from
the last rollout's reward per step, so it can pass 1 slightly.
"""

import argparse
import json
import time
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

Net = dict[str, Array]
# A nest of tuples and dicts of arrays.
Tree = Any

# The cards, how many steps back the one to name lies (0 for the first card), and the rollout.
TASKS = {
    "repeat-previous-easy": (52, 4, 64),
    "repeat-first-easy": (52, 0, 64),
    "repeat-previous-medium": (104, 32, 128),
}


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", nargs="?", choices=TASKS, default="repeat-previous-easy")
    parser.add_argument("--steps", type=int, default=400_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--target", type=float, help="stop at this return")
    parser.add_argument("--seconds", type=float, default=float("inf"), help="with --target")
    return parser.parse_args()


# They fix the shapes that are compiled.
args = arguments()
CARDS, K, ROLLOUT = TASKS[args.task]
ENVS, MINIBATCHES, EPOCHS, WIDTH, SUITS = 32, 4, 4, 64, 4
GAMMA, LAMBDA, CLIP = 0.9, 0.5, 0.2
adam = optax.chain(optax.clip_by_global_norm(0.5), optax.adam(3e-3, eps=1e-5))


def init_network(key: Array, outputs: int) -> Net:
    shapes = dict(
        wx=(SUITS, 4 * WIDTH),
        wh=(WIDTH, 4 * WIDTH),
        b=(4 * WIDTH,),
        w1=(WIDTH, WIDTH),
        b1=(WIDTH,),
        w2=(WIDTH, outputs),
        b2=(outputs,),
    )
    keys, bound = jax.random.split(key, len(shapes)), WIDTH**-0.5
    return {
        name: jax.random.uniform(k, shape, minval=-bound, maxval=bound)
        for k, (name, shape) in zip(keys, shapes.items(), strict=True)
    }


def unroll(net: Net, state: Array, cards: Array, first: Array) -> tuple[Array, Array]:
    def cell(state: Array, inputs: Tree) -> tuple[Array, Array]:
        projected, first = inputs
        h, c = state * (1 - first)[:, None]
        i, f, g, o = jnp.split(projected + h @ net["wh"], 4, -1)
        c = jax.nn.sigmoid(f) * c + jax.nn.sigmoid(i) * jnp.tanh(g)
        h = jax.nn.sigmoid(o) * jnp.tanh(c)
        return jnp.stack([h, c]), h

    state, hs = jax.lax.scan(
        cell, state, (jax.nn.one_hot(cards, SUITS) @ net["wx"] + net["b"], first)
    )
    return state, jax.nn.relu(hs @ net["w1"] + net["b1"]) @ net["w2"] + net["b2"]


def deal(key: Array) -> Array:
    return jax.random.permutation(
        key, jnp.tile(jnp.arange(CARDS) % SUITS, (ENVS, 1)), axis=1, independent=True
    )


def look(nets: Tree, states: Array, deck: Array, t: Array) -> Tree:
    cards, first = deck[:, t], jnp.full(ENVS, t == 0, jnp.float32)
    actor, logits = unroll(nets[0], states[0], cards[None], first[None])
    critic, value = unroll(nets[1], states[1], cards[None], first[None])
    return jnp.stack([actor, critic]), cards, first, jax.nn.log_softmax(logits[0]), value[0, :, 0]


def loss(
    nets: Tree,
    states: Array,
    cards: Array,
    first: Array,
    action: Array,
    old_log_prob: Array,
    advantage: Array,
    target: Array,
) -> Array:
    log_probs = jax.nn.log_softmax(unroll(nets[0], states[0], cards, first)[1])
    ratio = jnp.exp((log_probs * jax.nn.one_hot(action, SUITS)).sum(-1) - old_log_prob)
    advantage = (advantage - advantage.mean()) / (advantage.std() + 1e-8)
    surrogate = jnp.minimum(ratio * advantage, jnp.clip(ratio, 1 - CLIP, 1 + CLIP) * advantage)
    return (
        0.5 * ((unroll(nets[1], states[1], cards, first)[1][..., 0] - target) ** 2).mean()
        - surrogate.mean()
    )


@jax.jit
def iterate(nets: Tree, moments: Tree, world: Tree, key: Array) -> Tree:
    def step(world: Tree, key: Array) -> Tree:
        states, deck, t = world
        action_key, deck_key = jax.random.split(key)
        states, cards, first, log_probs, value = look(nets, states, deck, t)
        action = jax.random.categorical(action_key, log_probs)
        wanted = deck[:, t + 1 - K] if K else deck[:, 0]
        reward = jnp.where(action == wanted, 1.0, -1.0) * (t + 1 >= K) / (CARDS - max(K, 1))
        done = t == CARDS - 2
        world = (
            states,
            jax.lax.cond(done, lambda: deal(deck_key), lambda: deck),
            jnp.where(done, 0, t + 1),
        )
        return world, (
            cards,
            first,
            action,
            log_probs[jnp.arange(ENVS), action],
            value,
            reward,
            done,
        )

    def advantage_step(carry: Tree, inputs: Tree) -> Tree:
        (advantage, next_value), (value, reward, done) = carry, inputs
        advantage = reward - value + GAMMA * (1 - done) * (next_value + LAMBDA * advantage)
        return (advantage, value), advantage

    def update(carry: Tree, envs: Array) -> Tree:
        nets, moments = carry
        grads = jax.grad(loss)(nets, start[:, :, envs], *(column[:, envs] for column in data))
        change, moments = adam.update(grads, moments)
        return (optax.apply_updates(nets, change), moments), None

    start, (play_key, order_key) = world[0], jax.random.split(key)
    world, (cards, first, action, log_prob, value, reward, done) = jax.lax.scan(
        step, world, jax.random.split(play_key, ROLLOUT)
    )
    last = jnp.zeros(ENVS), look(nets, *world)[-1]
    _, advantage = jax.lax.scan(advantage_step, last, (value, reward, done), reverse=True)
    data = cards, first, action, log_prob, advantage, advantage + value
    order = jax.random.permutation(
        order_key, jnp.tile(jnp.arange(ENVS), (EPOCHS, 1)), axis=1, independent=True
    )
    (nets, moments), _ = jax.lax.scan(
        update, (nets, moments), order.reshape(EPOCHS * MINIBATCHES, -1)
    )
    return nets, moments, world, reward.mean() * (CARDS - 1)


def main() -> None:
    rounds = args.steps // (ENVS * ROLLOUT)
    actor_key, critic_key, deck_key, *keys = jax.random.split(jax.random.key(args.seed), rounds + 3)
    nets = init_network(actor_key, SUITS), init_network(critic_key, 1)
    run: Tree = (
        nets,
        adam.init(nets),
        (jnp.zeros((2, 2, ENVS, WIDTH)), deal(deck_key), jnp.int32(0)),
    )

    start = time.perf_counter()
    jax.block_until_ready(iterate(*run, keys[0]))
    compiled, processor = time.perf_counter(), time.process_time()
    steps, curve = 0, []
    for key in keys:
        *run, mean_return = iterate(*run, key)
        steps += ENVS * ROLLOUT
        if args.target is not None:
            curve.append((steps, round(float(mean_return), 3)))
            if mean_return >= args.target or time.process_time() - processor > args.seconds:
                break
    mean_return, seconds = float(mean_return), time.perf_counter() - compiled
    print(
        json.dumps(
            dict(
                steps=steps,
                seconds=seconds,
                steps_per_second=steps / seconds,
                mean_return=mean_return,
                compile_seconds=compiled - start,
                processor_seconds=time.process_time() - processor,
                curve=curve,
            )
        )
    )


if __name__ == "__main__":
    main()
