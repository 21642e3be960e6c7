"""Building a diagram from a rule that makes an arm one decision at a time."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np

from jaxcomb.arms.oracles.routes import Network

MAX_ARCS = 600_000  # counted before equal nodes are merged; so many take a few seconds to find
DONE, NO_ITEM = "done", -1

# A rule takes a step's number and a state, and yields each choice that is open there: the item that
# it adds, or `NO_ITEM`, and the next state. A next state of `DONE` completes an arm.
Rule = Callable[[int, Any], Iterable[tuple[int, Hashable]]]


def build(start: Hashable, steps: int, rule: Rule) -> Network | None:
    """Return the diagram of a rule's arms, or None if it would pass `MAX_ARCS`.

    A state is all that later steps need to know of earlier ones. It becomes a node.
    """
    layers, states, count = [], [start], 0
    for step in range(steps):
        numbers: dict[Hashable, int] = {DONE: 0}
        layer = []
        for state in states:
            choices = rule(step, state)
            layer.append(
                [(item, numbers.setdefault(after, len(numbers))) for item, after in choices]
            )
            if (count := count + len(layer[-1])) > MAX_ARCS:
                return None
        layers.append(layer)
        states = list(numbers)[1:]
    return _reduced(layers, len(states))


def _reduced(layers: list[list[list[tuple[int, int]]]], unfinished: int) -> Network:
    """Drop dead ends and nodes that decide nothing, and merge nodes that have the same future."""
    nodes: dict[tuple[tuple[int, int], ...], int] = {(): 0}  # by their arcs, from the sink back
    below: list[int | None] = [0, *[None] * unfinished]

    def node(choices: list[tuple[int, int]]) -> int | None:
        arcs = tuple((item, head) for item, at in choices if (head := below[at]) is not None)
        if len(arcs) == 1 and arcs[0][0] == NO_ITEM:
            return arcs[0][1]
        return nodes.setdefault(arcs, len(nodes)) if arcs else None

    for layer in reversed(layers):
        below = [0, *map(node, layer)]
    last = len(nodes) - 1
    arcs = [
        (last - tail, last - head, item)
        for own, tail in reversed(nodes.items())
        for item, head in own
    ]
    tails, heads, items = np.array(arcs, np.int32).T
    return Network(tails, heads, items, len(nodes))
