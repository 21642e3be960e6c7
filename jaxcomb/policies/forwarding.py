"""What a policy must offer so that `simulate` can jump over rounds whose arm is certain."""

import abc
from typing import Any, ClassVar

from jax import Array

from jaxcomb.policies.base import Policy
from jaxcomb.problem import Problem

# A jump skips a policy's `select`, `choose` and `update`, so something else must speak for them.
# Each key here is a name that a class can define, and its value lists the methods that it speaks
# for.
_DESCRIBES = {"monotone": ("select", "choose"), "update_many": ("update",)}


class FastForwarding(Policy):
    """A policy that can tell when its arm is sure to stay the same, and learn many rounds at once.

    A jump calls `sure_rounds` and `update_many` in place of the usual methods. If a subclass
    changed the usual methods and inherited those two, a jump would follow the parent's rule. So we
    record which versions of the methods are known to be safe: a class that sets `monotone` vouches
    for its `select` and `choose`, and one that defines `update_many` vouches for its `update`. A
    policy with any other version plays every round.
    """

    monotone: ClassVar[bool] = False  # `sure_rounds` is right for this policy's rule
    _vouched: ClassVar[frozenset[Any]] = frozenset({None})

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for source in (*cls.__bases__, cls):
            names = [name for key in _DESCRIBES.keys() & vars(source) for name in _DESCRIBES[key]]
            cls._vouched |= {getattr(source, name, None) for name in names}
            cls._vouched |= getattr(source, "_vouched", set())

    @classmethod
    def unforeseen_method(cls) -> str | None:
        """Return the name of a method that a jump would skip and no class vouched for, if any."""
        names = ("choose", "select", "update")
        return next((name for name in names if getattr(cls, name, None) not in cls._vouched), None)

    @abc.abstractmethod
    def sure_rounds(self, problem: Problem, state: Any, arm: Array, rounds: Array) -> Array:
        """Return how many of the next `rounds` rounds are sure to play `arm`, whatever they pay."""

    @abc.abstractmethod
    def update_many(self, state: Any, arm: Array, rewards: Array, rounds: Array) -> Any:
        """Return the state after `rounds` plays of `arm`, given each item's total reward."""
