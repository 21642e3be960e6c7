"""The hull of an acyclic graph's paths: the unit flows from its source to its sink."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcomb.arms.hulls.base import Hull, Point
from jaxcomb.arms.hulls.newton import Expansion, laplacian, minimise
from jaxcomb.arms.hulls.walks import Walks
from jaxcomb.numerics.segments import combine


class FlowHull(Hull):
    """The projection is ``weight * exp(v[tail] - v[head])``, for potentials v that balance it.

    Each arc carries an item, and no item is on two arcs.
    """

    sampler: Walks

    def __init__(self, walks: Walks) -> None:
        self.sampler = walks
        self.tails, self.heads, self.items = walks.tails[:-1], walks.heads[:-1], walks.items[:-1]
        self.supply = np.zeros(walks.nodes, np.int8)
        self.supply[[0, -1]] = 1, -1

    def project(self, log_weights: Array, tolerance: ArrayLike, near: Point | None = None) -> Point:
        # `push` rescales at each node so that the arcs out of it sum to 1. That changes only the
        # potentials, and is a safe start for any weights. Weights that are nearly a flow already
        # are a better start as they are.
        raw = log_weights[self.items]
        start = self.sampler.push(raw)
        if near is not None:
            start = jnp.where(jnp.abs(self._expand(raw).gradient).max() < 1, raw, start)
        log_flows, residual = minimise(self._move, start, self.sampler.nodes, tolerance)
        return Point(self._by_item(log_flows), residual)

    def decompose(self, point: Point) -> Array:
        return jnp.exp(self.sampler.normalise(point.log_marginals[self.items]))

    def _by_item(self, log_flows: Array) -> Array:
        return jnp.full(self.sampler.d, -jnp.inf, log_flows.dtype).at[self.items].set(log_flows)

    def _move(self, log_flows: Array, step: Array) -> Expansion:
        return self._expand(log_flows + (step[self.tails] - step[self.heads]))

    def _expand(self, log_flows: Array) -> Expansion:
        nodes = self.sampler.nodes
        empty, cells = jnp.zeros(nodes**2, log_flows.dtype), self.tails * nodes + self.heads
        flows = combine("add", empty, cells, jnp.exp(log_flows)).reshape(nodes, nodes)
        imbalance = flows.sum(axis=1) - flows.sum(axis=0) - self.supply
        return Expansion(log_flows, imbalance, laplacian(flows + flows.T))


class PartitionHull(FlowHull):
    """Every path visits every node, so the projection normalises each node's arcs."""

    def project(self, log_weights: Array, tolerance: ArrayLike, near: Point | None = None) -> Point:
        log_flows = self.sampler.normalise(log_weights[self.items])
        residual = jnp.abs(jnp.exp(log_flows).sum() / len(self.sampler.levels) - 1)
        return Point(self._by_item(log_flows), residual)
