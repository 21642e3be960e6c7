"""The oracles at size, against SciPy and networkx."""

import jax
import networkx as nx
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.stats import chisquare

import jaxcomb as jc
from jaxcomb.backend import switch

RUNS = 12


def random_graph(nodes, edges):
    return nx.gnm_random_graph(nodes, edges, seed=1)


def weighted(arms, weights):
    graph = nx.DiGraph() if arms.graph.directed else nx.Graph()
    graph.add_weighted_edges_from((u, v, w) for (u, v), w in zip(arms.ends, weights, strict=True))
    return graph


def check_m_set(arms, weights, mask):
    assert mask.sum() == arms.m
    return np.sort(weights)[-arms.m :].sum()


def check_partition(arms, weights, mask):
    cuts = np.cumsum(arms.sizes)[:-1]
    assert all(group.sum() == 1 for group in np.split(mask, cuts))
    return sum(group.max() for group in np.split(weights, cuts))


def check_matching(arms, weights, mask):
    table = np.where(arms.allowed, weights.reshape(arms.n, arms.k), -np.inf)
    mask = mask.reshape(table.shape)
    assert (mask.sum(1) == 1).all()
    assert mask.sum(0).max() == 1
    assert arms.allowed[mask].all()
    return table[linear_sum_assignment(table, maximize=True)].sum()


def check_forest(arms, weights, mask):
    assert nx.is_forest(nx.Graph(arms.ends[mask].tolist()))
    assert mask.sum() == arms.m
    return nx.maximum_spanning_tree(weighted(arms, weights)).size("weight")


def check_path(arms, weights, mask):
    ends = [arms.graph.numbers[node] for node in (arms.source, arms.target)]
    graph = weighted(arms, -weights)
    chosen = type(graph)(arms.ends[mask].tolist())
    assert nx.shortest_path_length(chosen, *ends) == mask.sum()
    return -nx.bellman_ford_path_length(graph, *ends)


LARGE = {
    "m-sets": (jc.arms.MSets(3001, 40), check_m_set),
    "most items": (jc.arms.MSets(70, 69), check_m_set),
    "equal groups": (jc.arms.Partition([40] * 9), check_partition),
    "unequal groups": (jc.arms.Partition([1, 70, 3, 20]), check_partition),
    "matchings": (jc.arms.Matchings(50), check_matching),
    "forbidden pairs": (
        jc.arms.Matchings(17, 33, np.random.default_rng(0).random((17, 33)) < 0.7),
        check_matching,
    ),
    "forests": (jc.arms.SpanningTrees(random_graph(200, 330)), check_forest),
    "routes": (jc.arms.Paths(random_graph(150, 400), 0, 149), check_path),
    "grid": (jc.arms.GridPaths(12), check_path),
    "thousands of arcs": (jc.arms.GridPaths(40), check_path),
}
ONE_OF_EACH = ["m-sets", "unequal groups", "matchings", "forests", "routes", "grid"]


def assert_exact(name):
    arms, check = LARGE[name]
    rng = np.random.default_rng(0)
    smooth, tied = rng.normal(size=(5, arms.d)), rng.integers(-2, 3, (4, arms.d))
    weights = np.r_[smooth, tied, smooth[:1] * 1e-20, [np.zeros(arms.d), np.arange(arms.d)]]
    weights = -np.abs(weights) if arms.costs_only else weights
    spoilt = np.where(rng.random((2, arms.d)) < [[0.1], [2]], np.nan, -1.0)
    keys = jax.random.split(jax.random.key(0), RUNS + 2)
    # That this returns shows that the oracle ends on NaN.
    masks = jax.jit(jax.vmap(lambda w, key: arms.oracle(w, key)))(np.r_[weights, spoilt], keys)
    for row, mask in zip(weights, np.asarray(masks)[:RUNS], strict=True):
        tolerance = 20 * np.finfo(jax.numpy.result_type(float)).eps * np.abs(row).max()
        assert row @ mask == pytest.approx(check(arms, row, mask), rel=1e-13, abs=tolerance)


@pytest.mark.parametrize("name", LARGE)
def test_the_best_arm_is_found(name):
    assert_exact(name)


@pytest.mark.parametrize("name", ONE_OF_EACH)
@pytest.mark.slow
def test_it_is_found_in_float64(name):
    with jax.enable_x64():
        assert_exact(name)


@pytest.mark.parametrize("name", ["m-sets", "most items", "matchings", "routes", "forests", "grid"])
def test_the_plain_version_finds_it_too(name):
    with switch.plain():
        assert_exact(name)


@pytest.mark.parametrize(
    "arms",
    [
        jc.arms.MSets(6, 2),
        jc.arms.Partition([2, 3]),
        jc.arms.Matchings(3, 4),
        jc.arms.SpanningTrees(nx.cycle_graph(5)),
        jc.arms.ParallelPaths(4, 2),
        jc.arms.Paths(nx.hypercube_graph(3), (0, 0, 0), (1, 1, 1)),
    ],
    ids=lambda arms: type(arms).__name__,
)
def test_arms_that_differ_only_in_position_win_ties_equally_often(arms):
    weights = jax.numpy.zeros(arms.d)
    keys = jax.random.split(jax.random.key(0), (60, 100))
    masks = jax.jit(jax.vmap(jax.vmap(lambda key: arms.oracle(weights, key))))(keys)
    _, counts = np.unique(np.reshape(masks, (-1, arms.d)), axis=0, return_counts=True)
    sizes = arms.enumerate().sum(1)
    assert len(counts) == (sizes == sizes.min()).sum()
    assert chisquare(counts).pvalue > 1e-3


def test_rows_that_compete_for_a_column_win_it_equally_often():
    arms, weights = jc.arms.Matchings(4), jax.numpy.tile(np.array([1.0, 0, 0, 0]), 4)
    keys = jax.random.split(jax.random.key(0), 4000)
    masks = jax.jit(jax.vmap(lambda key: arms.oracle(weights, key)))(keys)
    assert chisquare(np.sum(masks, 0)).pvalue > 1e-3
