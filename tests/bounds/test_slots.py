"""The layout of arms' items in slots."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcomb.bounds.slots import Slots

MASKS = np.array([[0, 1, 0, 1], [0, 0, 1, 0], [0, 0, 0, 0]], bool)


@pytest.mark.parametrize("array", [np.asarray, jnp.asarray], ids=["listed", "traced"])
@pytest.mark.parametrize("m", [2, 5])
def test_values_go_to_the_slots_and_back(array, m):
    values = np.array([10.0, 20, 30, 40])

    @jax.jit
    def there_and_back():
        slots = Slots.of(array(MASKS), m).repeat(2)
        taken, shared = slots.take((values, 7.0))
        return slots.spread(taken * slots.held), shared

    spread, shared = there_and_back()
    np.testing.assert_array_equal(spread.T, (MASKS * values).repeat(2, 0))
    assert shared == 7
