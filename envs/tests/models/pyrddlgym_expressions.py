"""Prints seeded random RDDL tasks, with the reward that pyRDDLGym gives each in several states.

Brackets are left out at random, so only the grammar's precedence says what an expression means.
"""

import itertools
import json
import random
import sys
from collections.abc import Callable, Iterator

import numpy as np
from pyRDDLGym.core.compiler.model import RDDLLiftedModel
from pyRDDLGym.core.debug.exception import RDDLTypeError
from pyRDDLGym.core.parser.parser import RDDLParser
from pyRDDLGym.core.simulator import RDDLSimulator

TASK = """domain d {
    types { hut : object; };
    pvariables {
        W(hut) : { non-fluent, real, default = 0.5 };
        NEAR(hut, hut) : { non-fluent, bool, default = false };
        up : { state-fluent, bool, default = false };
        on : { state-fluent, bool, default = false };
        lit(hut) : { state-fluent, bool, default = false };
        seen : { observ-fluent, bool };
        act : { action-fluent, bool, default = false };
    };
    cpfs { up' = up; on' = on; lit'(?h) = lit(?h); seen = up'; };
    reward = REWARD;
}
non-fluents n {
    domain = d;
    objects { hut : {a, b, c}; };
    non-fluents { W(b) = -2.0; W(c) = 3.0; NEAR(a, b); NEAR(c, a); NEAR(b, b); };
}
instance i { domain = d; non-fluents = n; max-nondef-actions = 1; horizon = 2; discount = 1.0; }
"""
# Makes an expression of some depth, which may use the bound variables.
Maker = Callable[[int, list[str]], str]
rng, numbers = random.Random(0), itertools.count()


def part(make: Maker, depth: int, bound: list[str]) -> str:
    return rng.choice(["{}", "{}", "{}", "({})", "[{}]"]).format(make(depth - 1, bound))


def over(names: list[str], make: Maker, depth: int, bound: list[str]) -> str:
    variable = f"?v{next(numbers)}"
    return f"{rng.choice(names)}_{{{variable} : hut}} {part(make, depth, [*bound, variable])}"


def branches(make: Maker, depth: int, bound: list[str]) -> str:
    then, otherwise = part(make, depth, bound), part(make, depth, bound)
    return f"if ({truth(depth - 1, bound)}) then {then} else {otherwise}"


def truth(depth: int, bound: list[str]) -> str:
    def of(make: Maker) -> str:
        return part(make, depth, bound)

    leaves = ["up", "on", "up", "on", "true", "false"]
    if bound:
        x, y = rng.choices(bound, k=2)
        leaves += [f"lit({x})", f"NEAR({x}, {y})", f"({x} {rng.choice(['==', '~='])} {y})"] * 3
    kind = rng.randrange(10) if depth > 0 else None
    if kind in (0, 1, 2, 3):
        return f"{of(truth)} {rng.choice(['^', '&', '|', '=>', '<=>'])} {of(truth)}"
    if kind in (4, 5):
        return f"{of(number)} {rng.choice(['==', '~=', '<', '<=', '>', '>='])} {of(number)}"
    if kind in (6, 7):
        return f"~{of(truth)}"
    if kind == 8:
        return over(["exists", "forall"], truth, depth, bound)
    if kind == 9:
        return branches(truth, depth, bound)
    return rng.choice(["", "~"]) + rng.choice(leaves)


def number(depth: int, bound: list[str]) -> str:
    def of(make: Maker) -> str:
        return part(make, depth, bound)

    kind = rng.randrange(12) if depth > 0 else None
    if kind in (0, 1, 2, 3):
        return f"{of(number)} {rng.choice('+-*')} {of(number)}"
    if kind == 4:
        return f"{of(number)} / {rng.choice(['2', '0.25', f'(1 + abs[{of(number)}])'])}"
    if kind == 5:
        return f"- {of(number)}"
    if kind == 6:
        return over(["sum", "prod"], number, depth, bound)
    if kind == 7:
        return branches(number, depth, bound)
    if kind == 8:
        return f"{rng.choice(['abs', 'sgn', 'exp'])}[{number(min(depth - 1, 1), bound)}]"
    if kind == 9:
        return f"{rng.choice(['min', 'max'])}[{of(number)}, {of(number)}]"
    if kind in (10, 11):
        return of(truth)
    constant = rng.choice(["ln[3]", "sqrt[2]", "pow[2, 3]", "floor[-1.5]", "ceil[1.5]", "cos[1]"])
    weights = [f"W({variable})" for variable in bound]
    return rng.choice(["0", "1", "5", "2.5", constant, *weights, *[truth(0, bound)] * 3])


def rewards(simulator: RDDLSimulator, states: list[list[bool]]) -> Iterator[float]:
    for up, on, *lit in states:
        simulator.subs.update(up=up, on=on, lit=np.array(lit))
        yield float(simulator.sample_reward())


parser, cases = RDDLParser(), []
parser.build(debug=False, write_tables=False)
while len(cases) < int(sys.argv[1]):
    reward = f"1.0 * ({rng.choice([truth, number])(rng.randint(2, 4), [])})"
    states = [[rng.random() < 0.5 for _ in range(5)] for _ in range(6)]
    text = TASK.replace("REWARD", reward)
    try:
        simulator = RDDLSimulator(RDDLLiftedModel(parser.parse(text)))
        simulator.reset()
        cases.append([text, states, list(rewards(simulator, states))])
    except RDDLTypeError:
        # Without its brackets, this one applies logic to a number.
        continue
print(json.dumps(cases))
