import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxcomb.backend.batching import any_run, as_kernel, computed_once, map_last, where_needed
from jaxcomb.backend.tuned import last_axis

X = np.random.default_rng(0).normal(size=(21, 6)).astype("f4")


def halve_until_small(x, shared):
    return lax.while_loop(
        lambda c: jnp.abs(c[0]).max() > 0.5, lambda c: (c[0] / 2, c[1] + 1), (x, 0)
    )


@pytest.mark.parametrize(
    "function",
    [
        lambda x, shared: (jnp.where(x > shared, x[0], 2.0) ** 2, shared, 1),
        lambda x, shared: (x[:, None] * shared).reshape(4, 9)[::2, 1:].sum(0).max(),
        lambda x, shared: jnp.stack([x, shared], -1).T @ jnp.concatenate([x[:2], shared[2:]]),
        lambda x, shared: (
            jnp.sort(x),
            shared[x.argmax()],
            x.at[x.argmin()].set(0),
            jax.nn.relu(x),
        ),
        lambda x, shared: (list(x), jnp.split(x, 2), jnp.clip(x, shared[0], 1), x.cumsum()),
        lambda x, shared: lax.cond(x[0] > 0, lambda: x, lambda: shared),
        lambda x, shared: lax.cond(shared[0] > 0, lambda: x, lambda: shared),
        lambda x, shared: lax.fori_loop(0, 3, lambda i, c: (c[0] + x[i], c[1] + 1), (shared, 0)),
        lambda x, shared: jax.random.normal(jax.random.key((x[0] * 99).astype(int)), (3,)),
        halve_until_small,
    ],
)
def test_map_last_gives_what_vmap_gives(function):
    expected = jax.jit(jax.vmap(function, (-1, None), -1))(X.T, X[0])
    got = jax.jit(lambda *args: last_axis.map_last(function, args, [True, False], len(X)))(
        X.T, X[0]
    )
    chex.assert_trees_all_equal_shapes_and_dtypes(got, expected)
    chex.assert_trees_all_close(got, expected, rtol=1e-5)


def test_where_needed_gives_the_same_alone_batched_and_nested(program):
    def function(x):
        return where_needed(
            x[0] > 0, lambda x, y: computed_once(jnp.add, x, y), -x, x, X[0], group=4
        )

    expected = np.where(X[:, :1] > 0, X + X[0], -X)
    np.testing.assert_allclose(lax.map(function, X), expected)
    np.testing.assert_allclose(jax.jit(jax.vmap(function))(X), expected)
    nested = jax.jit(jax.vmap(jax.vmap(function)))(X.reshape(3, 7, 6))
    np.testing.assert_allclose(nested.reshape(X.shape), expected)


def test_where_needed_computes_only_for_the_runs_in_need():
    seen = set()

    def compute(number):
        jax.debug.callback(lambda number: seen.add(int(number)), number)
        return number

    run = jax.vmap(lambda number: where_needed(number % 9 == 0, compute, -number, number, group=4))
    jax.block_until_ready(run(jnp.arange(50)))
    jax.effects_barrier()
    assert seen == {0, 9, 18, 27, 36, 45}


def test_any_run_is_one_answer_for_the_batch(program):
    flags = jnp.array([False, True, False])
    assert jax.vmap(any_run, out_axes=None)(flags)
    assert map_last(any_run, (flags,), [True], 3).all()
    assert not map_last(any_run, (flags & False,), [True], 3).any()


def test_a_kernel_may_leave_an_argument_unread():
    """If one reached XLA, it would abort the process."""

    def double(x, unread):
        return lax.while_loop(lambda y: y < 9, lambda y: 2 * y, x + 0 * unread)

    assert jax.jit(lambda *xs: as_kernel(double, *xs))(3, 5) == 12
