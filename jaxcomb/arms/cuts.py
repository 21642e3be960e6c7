"""Balanced cuts of a complete graph."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxcomb.arms.graphs import EdgeArmSet, Graph
from jaxcomb.arms.listing import matrix_of
from jaxcomb.numerics.checks import whole_number


@dataclass(frozen=True, eq=False)
class Cuts(EdgeArmSet):
    """The edges between two halves of the complete graph on 2n nodes.

    These are the balanced cut sets of the paper's supplement. Items are the edges (0,1), (0,2),
    ..., (1,2), and so on. There is no oracle, so the cuts must be few enough to list.

    Args:
        n: The number of nodes in each half.

    Example:
        >>> import jaxcomb as jc
        >>> arms = jc.arms.Cuts(2)
        >>> arms.size, arms.d, arms.m  # three ways to halve four nodes, each cutting 4 of 6 edges
        (3, 6, 4)
    """

    n: int
    equal_sizes = True

    def __post_init__(self) -> None:
        n = whole_number("n", self.n)
        self._set(n=n, graph=Graph(2 * n), d=n * (2 * n - 1), m=n * n)

    @cached_property
    def size(self) -> int:
        return math.comb(2 * self.n, self.n) // 2

    def list_arms(self) -> np.ndarray:
        # Node 0 stays outside, since a half and its complement give the same cut.
        sides = matrix_of(itertools.combinations(range(1, 2 * self.n), self.n), 2 * self.n)
        return sides[:, self.ends[:, 0]] != sides[:, self.ends[:, 1]]
