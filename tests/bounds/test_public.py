"""The bounds as users call them: closed forms, oracles, batches, transformations and refusals."""

import jax
import networkx as nx
import numpy as np
import pytest

from jaxcomb import arms, bounds, envs
from jaxcomb.arms.base import ArmSet
from jaxcomb.backend.switch import plain
from jaxcomb.bounds.arm_gaps import oracle_gaps
from jaxcomb.bounds.combexp import combexp_tuning
from tests.bounds.instances import gaps_of, solve
from tests.bounds.reference import REFERENCE
from tests.divergences import KL
from tests.structures import STRUCTURES

MATCHINGS = arms.Matchings(3)
DIAGONAL = np.where(np.eye(3), 0.7, 0.5).ravel()
TIED = np.array([0.7, 0.7, 0.5, 0.7, 0.7, 0.5, 0.5, 0.5, 0.7])


@pytest.mark.parametrize(
    ("m", "value"), [(1, 7.5165155), (2, 10.0435302), (3, 11.1564457), (6, 8.1405888)]
)
def test_m_sets_agree_with_smpybandits(m, value):
    with jax.enable_x64():
        bound = bounds.graves_lai(arms.MSets(9, m), envs.Bernoulli(np.arange(1, 10) / 10))
    assert float(bound.value) == pytest.approx(value, rel=1e-8)


def test_the_closed_form_has_the_reference_gradient():
    arm_set, value, theta, gradient = REFERENCE[4]
    found = jax.jit(
        jax.value_and_grad(lambda t: bounds.graves_lai(arm_set, envs.Bernoulli(t)).value)
    )(theta)
    assert found[0] == pytest.approx(value, rel=1e-5)
    np.testing.assert_allclose(found[1], gradient, atol=0.01)


@pytest.mark.parametrize(("name", "costs"), [("partition", True), ("forests", False)])
@pytest.mark.slow
def test_the_closed_form_agrees_with_the_solver(name, costs):
    arm_set, rng = STRUCTURES[name][0], np.random.default_rng(0)
    thetas = np.array([rng.permutation(np.linspace(0, 1, arm_set.d)) for _ in range(8)])
    closed = jax.device_get(bounds.graves_lai(arm_set, envs.Bernoulli(thetas, costs=costs)))
    for row, theta in enumerate(thetas):
        with jax.enable_x64():
            solved = solve("Bernoulli", arm_set.enumerate(), theta, costs)
        assert closed.converged[row]
        assert closed.lower[row] <= solved.lower <= solved.upper <= closed.upper[row]
        # Many arm rates are optimal, but they all show the items equally often.
        matrix = arm_set.enumerate()
        gaps = gaps_of(matrix, theta, costs)
        shown = closed.rates[row] @ (matrix > matrix[gaps.argmin()])
        np.testing.assert_allclose(shown, solved.item_rates, rtol=1e-4, atol=1e-4)
        assert closed.rates[row] @ gaps == pytest.approx(solved.value, rel=1e-5)


def test_matroids_too_large_to_list():
    trees = arms.SpanningTrees(12)
    env = envs.Bernoulli(np.where(np.arange(66) < 11, 0.9, 0.36))  # the best tree is a star
    bound = bounds.graves_lai(trees, env)
    assert bound.value == pytest.approx(55 * 0.54 / KL["Bernoulli"](0.36, 0.9), rel=1e-5)
    assert bound.rates is None
    with pytest.raises(ValueError, match="graves_lai works at any size"):
        bounds.simplified(trees, env)


def test_gaussian_variances_scale_the_bound_and_correlation_is_refused():
    singles, theta = arms.MSets(3, 1), np.array([1, 0.5, -1])

    def value(covariance):
        return bounds.graves_lai(singles, envs.Gaussian(theta, covariance=covariance)).value

    found, slopes = jax.jit(jax.value_and_grad(value))(np.diag([1.0, 2, 3]))
    assert found == pytest.approx(2 * 2 / 0.5 + 2 * 3 / 2)  # Σ 2σ² / Δ
    np.testing.assert_allclose(slopes, np.diag([0, 4, 1]), rtol=1e-5)
    assert np.isnan(jax.jit(jax.value_and_grad(value))(np.eye(3) + 0.1)[0])
    with pytest.raises(ValueError, match="independent"):
        value(np.eye(3) + 0.1)


@pytest.mark.parametrize("bound", [bounds.graves_lai, bounds.simplified, bounds.gaps])
def test_two_best_arms_are_named(bound):
    with pytest.raises(ValueError, match=r"two arms are best") as error:
        bound(MATCHINGS, envs.Bernoulli(TIED))
    assert "{0-0, 1-1, 2-2}" in str(error.value)
    assert "{0-1, 1-0, 2-2}" in str(error.value)


def test_long_tied_arms_are_named_by_where_they_differ():
    theta = np.r_[np.linspace(1, 0.6, 99), 0.5, 0.5, np.zeros(9899)]
    with pytest.raises(ValueError, match=r"\{100\} and \{99\}, each with the same 99 other items"):
        bounds.graves_lai(arms.MSets(10_000, 100), envs.Bernoulli(theta))


@pytest.mark.slow
@pytest.mark.parametrize("together", [False, True], ids=["run by run", "plain"])
def test_a_tie_spoils_only_its_own_instance_under_vmap(together):
    with plain(together):
        bound = jax.vmap(lambda theta: bounds.graves_lai(MATCHINGS, envs.Bernoulli(theta)))(
            np.array([DIAGONAL, TIED])
        )
    np.testing.assert_array_equal(bound.converged, [True, False])
    np.testing.assert_allclose(bound.value, [0.6 / KL["Bernoulli"](0.5, 0.7), np.nan], rtol=1e-4)
    expected = (1 - np.eye(3).ravel()) / KL["Bernoulli"](0.5, 0.7) / 2
    np.testing.assert_allclose(bound.item_rates[0], expected, rtol=0.02)
    assert np.isnan(bound.rates[1]).all()


@pytest.mark.slow
def test_a_tolerance_out_of_reach_warns_and_keeps_an_honest_bracket():
    theta = np.random.default_rng(0).random(9).astype(np.float32)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        bound = bounds.graves_lai(MATCHINGS, envs.Bernoulli(theta), rtol=1e-12)
    with jax.enable_x64():
        exact = solve("Bernoulli", MATCHINGS.enumerate(), theta).value
    assert not bound.converged
    assert 0.999 * exact < bound.lower <= exact <= bound.upper < 1.001 * exact


def test_the_bounds_lower_for_cuda():
    def total(theta):
        parts = MATCHINGS, envs.Bernoulli(theta)
        return (
            bounds.graves_lai(*parts).value
            + bounds.simplified(*parts).value
            + bounds.escb_upper(*parts, 9)
        )

    text = jax.export.export(jax.jit(jax.grad(total)), platforms=["cuda"])(DIAGONAL).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


def test_theorem_2_chooses_a_maximal_disjoint_set():
    theta = np.random.default_rng(3).uniform(0.3, 0.7, 9)
    bound, matrix = bounds.simplified(MATCHINGS, envs.Bernoulli(theta)), MATCHINGS.enumerate()
    gaps = gaps_of(matrix, theta, False)
    best, chosen = matrix[gaps.argmin()], np.asarray(bound.chosen)
    own = matrix > best
    assert own[chosen].sum(0).max() == 1
    assert (own @ own[chosen].any(0))[gaps > 0].all()
    beta = min(gap / items.sum() for gap, items in zip(gaps, own, strict=True) if gap)
    most = [KL["Bernoulli"](theta[a > best], theta[a < best].mean()).max() for a in matrix[chosen]]
    assert bound.value == pytest.approx(beta * np.reciprocal(most).sum(), rel=1e-4)


class Subsets(ArmSet):
    """A user's structure with an oracle, whose arms hold one another: item 0 and any others."""

    d = m = 4

    def list_arms(self):
        return np.c_[np.ones(8), np.indices((2, 2, 2)).reshape(3, -1).T]

    def oracle(self, weights, key):
        return (weights > 0).at[0].set(True)


@pytest.mark.parametrize("name", ["forests", "forbidden pairs", "acyclic paths", "subsets"])
def test_gaps_from_the_oracle_match_the_list(name):
    arm_set = Subsets() if name == "subsets" else STRUCTURES[name][0]
    matrix, search = arm_set.enumerate(), jax.jit(oracle_gaps)
    for weights in np.random.default_rng(0).normal(size=(20, arm_set.d)):
        gaps = gaps_of(matrix, weights, False)
        counts = (matrix > matrix[gaps.argmin()]).sum(1)
        beta = (gaps[counts > 0] / counts[counts > 0]).min(initial=np.inf)
        expected = np.sort(gaps)[1], gaps.max(), beta
        np.testing.assert_allclose(search(arm_set, weights)[0], expected, atol=1e-5)


@pytest.mark.slow
def test_gaps_on_a_large_graph_with_cycles():
    graph = nx.complete_graph(14)
    costs = np.random.default_rng(0).uniform(0.1, 1, 91)
    nx.set_edge_attributes(graph, dict(zip(graph.edges, costs, strict=True)), "cost")
    routes = nx.shortest_simple_paths(graph, 0, 13, "cost")
    first, second = (nx.path_weight(graph, next(routes), "cost") for _ in range(2))
    paths = arms.Paths(graph, 0, 13)
    found = bounds.gaps(paths, envs.Exponential(costs, costs=True))
    assert found == (pytest.approx(second - first, rel=1e-5), None, None)
    with pytest.raises(ValueError, match="needs the arms listed"):
        bounds.gaps(paths, envs.Exponential(costs))


def test_theorem_5_and_table_1():
    env, log = envs.Bernoulli(DIAGONAL), np.log(1000)
    assert bounds.gaps(MATCHINGS, env) == pytest.approx((0.4, 0.6, 0.2))
    constant = 4 * 9 * 27 / 0.4**2
    expected = [constant, constant, constant + 16 * 9 * 3**0.5 * (log + 12 * np.log(log)) / 0.4]
    np.testing.assert_allclose(bounds.escb_upper(MATCHINGS, env, [1, 2, 1000]), expected, 1e-5)
    rates = list(bounds.stochastic_rates(MATCHINGS, env, 1000).values())
    np.testing.assert_allclose(rates, np.array([27 * 1.5, 9, 3, 3**0.5]) * 9 * log / 0.4, 1e-5)


def test_upper_and_explicit_bounds_are_differentiable():
    def both(theta):
        parts = MATCHINGS, envs.Bernoulli(theta)
        return bounds.escb_upper(*parts, 1), bounds.simplified(*parts).value

    with jax.enable_x64():
        rng, slope = np.random.default_rng(3), jax.jit(lambda t, dt: jax.jvp(both, (t,), (dt,)))
        theta, step = rng.uniform(0.3, 0.7, 9), 1e-6 * rng.normal(size=9)
        (before, change), (after, _) = slope(theta, step), slope(theta + step, step)
        np.testing.assert_allclose(np.subtract(after, before), change, rtol=1e-3)


@pytest.mark.parametrize("approximate", [False, True])
def test_theorem_6_is_the_proofs_bound_at_its_tuning(approximate):
    d, m, least, horizon = 25, 5, 0.25, 1e5
    log = np.log(5) * (1 + approximate)
    printed = 2 * np.sqrt(m**3 * horizon * (d + m**0.5 / least) * log) + m**2.5 / least * log
    options = {"arms": arms.Matchings(5), "horizon": horizon, "approximate": approximate}
    assert bounds.combexp_upper(**options) == pytest.approx(printed, rel=1e-6)
    gamma, eta = combexp_tuning(**options)
    assert eta == pytest.approx(gamma * least / m**1.5)
    proof = (eta * m**2 * d + m * gamma) * horizon / (1 - gamma) + m * log / eta
    assert proof == pytest.approx(printed, rel=1e-6)


def test_table_2():
    unit = np.sqrt(125 * 25 * 100 * np.log(5))
    expected = [5 * 50, unit * (1 + 10 / 6.25) ** 0.5, unit, unit * (1 + 5**0.5 / 6.25) ** 0.5]
    rates = bounds.adversarial_rates(arms.Matchings(5), 100)
    np.testing.assert_allclose(list(rates.values()), expected, rtol=1e-5)
    assert "lower bound" not in bounds.adversarial_rates(arms.MSets(3, 2), 100)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bounds.graves_lai(np.eye(9), envs.Bernoulli(DIAGONAL)), "must be an arm set"),
        (lambda: bounds.graves_lai(MATCHINGS, DIAGONAL), r"such as Bernoulli\(theta\)"),
        (lambda: bounds.gaps(MATCHINGS, envs.Sequence(np.eye(9))), "got Sequence"),
        (lambda: bounds.graves_lai(MATCHINGS, envs.Bernoulli([0.5])), "length 1"),
        (lambda: bounds.graves_lai(MATCHINGS, envs.Bernoulli(DIAGONAL), rtol=0), "rtol is 0"),
        (lambda: bounds.graves_lai(arms.Matchings(10), envs.Exponential([1] * 100)), "3,628,800"),
        (lambda: bounds.graves_lai(arms.Matchings(17), envs.Poisson([1] * 289)), "355,687,"),
        (lambda: bounds.gaps(MATCHINGS, envs.Gaussian(np.eye(9), [1, 2])), "do not broadcast"),
        (lambda: bounds.escb_upper(MATCHINGS, envs.Poisson(DIAGONAL), 10), r"in \[0, 1\]"),
        (lambda: bounds.escb_upper(MATCHINGS, envs.Bernoulli(DIAGONAL), 0), "horizon is 0"),
        (lambda: bounds.combexp_upper(STRUCTURES["explicit"][0], 10), "one size"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
