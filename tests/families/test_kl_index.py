import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import rel_entr

import jaxcomb as jc
from jaxcomb.families.bernoulli import BernoulliFamily

# Means, pulls, budget and b_M, from Theorem 4 at 80 digits.
CASES = [
    ([0.0], [20], 6.907755278982137, 0.292054215616),
    ([1.0], [20], 6.907755278982137, 1.0),
    ([0.3], [50], 6.907755278982137, 0.560366913033),
    ([0.004], [1000000], 6.907755278982137, 0.004239197737),
    ([0.1], [1], 0.2, 0.378391548848),
    ([0.9], [1], 0.9, 0.999995218646),
    ([0.0, 0.0], [3, 400], 5.0, 0.811124397162),
    ([1.0, 0.5, 0.0], [4, 10, 0], 3.0, 2.835852781701),
    ([0.2, 0.6], [10, 10], 0.0, 0.8),
    ([0.5, 0.5], [1, 1], 60.0, 2.0),
    (
        [0.6133554416641543, 0.0, 0.0, 0.0, 0.7267389698121174],
        [6634, 42, 2, 1, 75792],
        39.89,
        3.792344252969,
    ),
    (
        [
            0.05732730592155417,
            0.7115340164881732,
            0.7195396547410557,
            0.7168973429057804,
            0.17592592592592593,
        ],
        [767383, 12979, 7994, 13511, 216],
        16.48,
        2.562215525022,
    ),
    (
        [0.125, 0.75, 0.5777851021753461, 0.5806451612903226, 0.2652359717577109],
        [16, 4, 3034, 62, 10764],
        38.92,
        3.566364110979,
    ),
    (
        [0.8886819988928589, 0.583939312848317, 0.9986807387862797, 0.0, 0.0015596769461216548],
        [218581, 85949, 758, 25, 64757],
        22.71,
        3.069846458152,
    ),
    (
        [0.3333333333333333, 0.8928571428571429, 0.24171756692093338, 0.43478260869565216, 0.0],
        [36, 28, 213162, 23, 6],
        14.92,
        3.158735248537,
    ),
    (
        [
            0.3333333333333333,
            0.044444444444444446,
            0.5454545454545454,
            0.5645377128953771,
            0.6584227068996248,
        ],
        [3, 8235, 44, 16440, 460054],
        10.26,
        3.004397567193,
    ),
    (
        [1.0, 0.4946564885496183, 0.018354299855640337, 1.0, 0.7542372881355932],
        [7, 10480, 19396, 10, 236],
        29.89,
        3.439598694826,
    ),
    (
        [0.75, 0.014084507042253521, 0.5, 0.08450642072282777, 0.0],
        [12, 213, 2, 22661, 3],
        32.42,
        3.132958063094,
    ),
    (
        [
            0.4539089848308051,
            0.9878677351663832,
            0.8461538461538461,
            0.6876023001916827,
            0.030109546165884193,
        ],
        [857, 855405, 13, 599950, 63900],
        29.9,
        3.274563063045,
    ),
    (
        [
            0.7583553924983358,
            0.2857142857142857,
            0.17203592814371257,
            0.9518199256399934,
            0.9414730141918268,
        ],
        [129198, 7, 16700, 84454, 777983],
        33.13,
        3.834202969751,
    ),
    (
        [0.2578576010262989, 0.3825827569822079, 0.05184375381043149, 0.6535433070866141, 0.0],
        [1559, 75764, 959537, 127, 11],
        6.95,
        1.833010375985,
    ),
    (
        [
            0.001111322473743755,
            0.9713161475379694,
            0.20063839489284085,
            0.9090909090909091,
            0.4385411976587123,
        ],
        [199762, 54386, 2193, 22, 2221],
        10.62,
        2.657016450234,
    ),
]


def padded(rows, value):
    return np.array([[*row, *[value] * (5 - len(row))] for row in rows])


@pytest.mark.parametrize(
    ("method", "program"),
    [("newton", "tuned"), ("bisection", "tuned"), ("bisection", "plain")],
    indirect=["program"],
)
def test_matches_high_precision_values(method, program, dtype):
    means, pulls, budgets, values = zip(*CASES, strict=True)
    spare = np.array([5 - len(row) for row in means])  # an item with mean 1 adds exactly 1
    got = jc.kl_index(padded(means, 1.0), padded(pulls, 1), np.array(budgets), method=method)
    assert got.dtype == dtype
    tolerance = 1e-5 if dtype == "float32" else 1e-9
    np.testing.assert_allclose(np.asarray(got, float) - spare, values, rtol=0, atol=tolerance)


def test_a_small_bonus_survives_float32():
    bonus = jc.kl_index([0.004], [10**6], np.log(1000)) - 0.004
    assert bonus == pytest.approx(0.000239197737, rel=1e-3)


@given(
    st.lists(st.tuples(st.floats(0, 1), st.integers(1, 10**7)), min_size=5, max_size=5),
    st.floats(0, 100),
)
def test_theorem_3_the_kl_index_lies_between_the_mean_and_c_m(items, budget):
    means, pulls = np.array(items).T
    c = means.sum() + np.sqrt(budget / 2 * (1 / pulls).sum())
    assert means.sum() - 1e-5 <= jc.kl_index(means, pulls, budget) <= min(c, 5) + 1e-5


def test_newton_agrees_with_bisection_on_awkward_arms(dtype):
    rng = np.random.default_rng(0)
    pulls = np.floor(10 ** rng.uniform(-0.2, 7, (5000, 5)))
    means = rng.beta(0.3, 0.3, pulls.shape)
    means = np.round(means * pulls) / np.maximum(pulls, 1) * (rng.random(pulls.shape) < 0.7)
    budgets = 10 ** rng.uniform(-3, 2, len(pulls))
    with jax.enable_x64():
        expected = np.asarray(jc.kl_index(means, pulls, budgets, method="bisection"))
    tolerance = 1e-5 if dtype == "float32" else 1e-9
    np.testing.assert_allclose(jc.kl_index(means, pulls, budgets), expected, atol=tolerance, rtol=0)


@pytest.mark.parametrize("costs", [False, True])
def test_solves_the_primal_problem(costs):
    means, pulls, sign = np.array([0.2, 0.5, 0.9]), np.array([30, 8, 50]), -1 if costs else 1

    def slack(q):
        return 3 - pulls @ (rel_entr(means, q) + rel_entr(1 - means, 1 - q))

    options = {"bounds": [(1e-6, 1 - 1e-6)] * 3, "constraints": {"type": "ineq", "fun": slack}}
    best = minimize(lambda q: -sign * q.sum(), means, tol=1e-10, **options).x.sum()
    assert jc.kl_index(means, pulls, 3, costs=costs) == pytest.approx(best, abs=1e-5)


def test_gradient_matches_differences():
    def index(x):
        return jc.kl_index(x[:2], x[2:4], x[4])

    x = np.array([0.3, 0.8, 10, 40, 4])
    with jax.enable_x64():
        expected = [(index(x + h) - index(x - h)) / 2e-6 for h in 1e-6 * np.eye(5)]
        np.testing.assert_allclose(jax.grad(index)(x), expected, rtol=1e-5)


def test_theorem_4s_f_falls_as_the_multiplier_grows():
    x = 10 * jnp.array([0.01, 0.1, 1])
    spent = 10 * BernoulliFamily().tilt(jnp.asarray(0.3), x, 1)[1]
    np.testing.assert_allclose(spent, [12.94, 1.25, 0.011], rtol=0.03)


def test_divergence_at_the_edges(dtype):
    kl = BernoulliFamily().kl
    got = kl(jnp.array([0, 1, 0.5]), jnp.array([0.002, 1, 1]))
    np.testing.assert_allclose(got, [0.002002003, 0, np.inf], rtol=1e-6)
    slopes = jax.vmap(jax.grad(kl, 1))(jnp.array([0.0, 1.0, 0.0]), jnp.array([0.002, 1.0, 0.0]))
    np.testing.assert_allclose(slopes, [1 / 0.998, -1, 1], rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0.2, 1.5], [1, 1], 1), r"means\[1\] is 1.5"),
        (([0.2], [-1], 1), r"pulls\[0\] is -1"),
        (([0.2], [1], np.nan), "budget is nan"),
        (([0.2, 0.3], [1, 2, 3], 1), "must broadcast"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jc.kl_index(*arguments)


def test_bad_traced_input_gives_nan():
    means = jnp.array([[0.2], [jnp.nan], [1.5]])
    assert np.isnan(jax.jit(jc.kl_index)(means, 3.0, 1.0)).tolist() == [False, True, True]
