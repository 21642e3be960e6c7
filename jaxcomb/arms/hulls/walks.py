"""Laws over the paths of an acyclic graph, as random walks from its source."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomb.arms.hulls.base import ProductSampler, choose
from jaxcomb.arms.oracles.routes import Network, grouped
from jaxcomb.arms.oracles.slices import put, take
from jaxcomb.backend.batching import one_kernel
from jaxcomb.backend.switch import SERIAL
from jaxcomb.numerics.random import uniform
from jaxcomb.numerics.segments import combine


class Walks(ProductSampler):
    """A law is each arc's probability of being taken from its tail.

    Every arc of `dag` lies on a path from the source to the sink, and no path meets an item twice.
    """

    def __init__(self, dag: Network, d: int) -> None:
        self.d, self.nodes = d, dag.nodes
        # One more arc pads the tables. It joins a node of its own to itself, with probability 0.
        arcs = dag.tails, dag.heads, np.where(dag.items < 0, d, dag.items)
        self.tails, self.heads, self.items = np.c_[arcs, (dag.nodes, dag.nodes, d)].astype(np.int32)
        self.leaving, self.levels = grouped(dag.tails, dag.nodes + 1), dag.levels()

    def product(self, log_weights: Array) -> Array:
        return jnp.exp(self.push(jnp.append(log_weights, 0)[self.items[:-1]]))

    def push(self, log_weights: Array) -> Array:
        """Return the log-probabilities of the walk that favours paths by their arcs' product."""
        log_weights = jnp.append(log_weights, 0)

        def gather(ahead: Array, level: tuple) -> tuple[Array, None]:
            arcs, tails, heads = level
            _, totals = self._share(log_weights[arcs] + ahead[heads], tails)
            return ahead.at[tails].set(totals), None

        tables = self.levels, self.tails[self.levels], self.heads[self.levels]
        zeros = jnp.zeros(self.nodes + 1, log_weights.dtype)
        ahead, _ = jax.lax.scan(gather, zeros, tables, reverse=True)
        return self.normalise((log_weights + ahead[self.heads])[:-1])

    def normalise(self, log_flows: Array) -> Array:
        """Return the log of each arc's part in the flow that leaves its tail."""
        return self._share(log_flows, self.tails[:-1])[0]

    def draw(self, law: Array, key: Array) -> Array:
        law = jnp.append(law, 0)

        def step(node: Array, draw: Array) -> tuple[Array, Array]:
            arcs = jnp.asarray(self.leaving)[node]
            arc = arcs[choose(law[arcs], draw)]
            return jnp.asarray(self.heads)[arc], jnp.asarray(self.items)[arc]

        uniforms = uniform(key, len(self.levels))
        _, items = jax.lax.scan(step, jnp.int32(0), uniforms)
        return jnp.zeros(self.d + 1, bool).at[items].set(True)[:-1]

    def marginals(self, law: Array) -> Array:
        return self._sweep(law, np.zeros(0, int))[:, 0]

    def second_moment(self, law: Array, items: np.ndarray) -> Array:
        swept = self._sweep(law, items)[items]
        return swept[:, 1:] + swept[:, 1:].T + jnp.diag(swept[:, 0])

    def _sweep(self, law: Array, items: np.ndarray) -> Array:
        """Return a row for each item: its chance, then its chance after each of `items`."""
        columns = np.append(-1, items).astype(np.int32)
        if SERIAL.on:
            return one_kernel(partial(self._sweep_by_arcs, columns), law)[:-1]
        law = jnp.append(law, 0)

        def spread(carry: tuple[Array, Array], level: tuple) -> tuple[tuple, None]:
            (visits, chances), (arcs, tails, heads, carried) = carry, level
            flows = law[arcs, None] * visits[tails]
            onward = jnp.where(carried[:, None] == columns, flows[:, :1], flows)
            visits = combine("add", visits, heads, onward)
            return (visits, combine("add", chances, carried, flows)), None

        visits = jnp.zeros((self.nodes + 1, len(columns)), law.dtype).at[0, 0].set(1)
        chances = jnp.zeros((self.d + 1, len(columns)), law.dtype)
        tables = self.levels, *(x[self.levels] for x in (self.tails, self.heads, self.items))
        (_, chances), _ = jax.lax.scan(spread, (visits, chances), tables)
        return chances[:-1]

    def _sweep_by_arcs(self, columns: np.ndarray, law: Array) -> Array:
        """Make the same sweep one arc at a time, which a CPU does far sooner than it scatters."""

        def spread(carry: tuple[Array, Array, Array], arc: tuple) -> tuple[tuple, None]:
            (visits, chances, flow), (head, carried, next_chance, next_tail) = carry, arc
            onward = jnp.where(carried == columns, flow[0], flow)
            visits = put(visits, head, take(visits, head) + onward)
            chances = put(chances, carried, take(chances, carried) + flow)
            # Reading the next arc's flow now, and not before the writes, spares a copy of `visits`.
            return (visits, chances, next_chance * take(visits, next_tail)), None

        visits = (np.arange(self.nodes + 1)[:, None] == 0) * jnp.asarray(columns == -1, law.dtype)
        chances = jnp.zeros((self.d + 1, len(columns)), law.dtype)
        arcs = self.heads[:-1], self.items[:-1], jnp.append(law[1:], 0), self.tails[1:]
        return jax.lax.scan(spread, (visits, chances, law[0] * visits[0]), arcs)[0][1]

    def _share(self, logs: Array, tails: Array | np.ndarray) -> tuple[Array, Array]:
        """Return each arc's log-softmax and log-sum-exp among the arcs with its tail."""
        zeros = jnp.zeros(self.nodes + 1, logs.dtype)
        peaks = combine("max", zeros - jnp.inf, tails, logs)[tails]
        sums = jnp.log(combine("add", zeros, tails, jnp.exp(logs - peaks)))[tails]
        return logs - peaks - sums, peaks + sums
