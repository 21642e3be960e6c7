"""What every policy offers."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import numpy as np
from jax import Array

from jaxcomb.backend.eager import compiled_when_eager
from jaxcomb.problem import Problem


class Policy(abc.ABC):
    """The base of every policy: three pure functions, `init`, `select` and `update`.

    Write them for one run, and `simulate` batches them. Decorate a subclass with `pytree`, and make
    its hyperparameters its fields. What it learns goes in the state, which is any pytree of arrays
    whose shapes and dtypes stay the same from round to round.

    Attributes:
        feedback: What `update` is told, in the terms of the paper's Section 3: ``"semi-bandit"``
            for the reward of each played item, or ``"bandit"`` for their sum alone.

    Example:
        A policy that learns nothing, and plays the best arm for random means:

        >>> import jax
        >>> import jaxcomb as jc
        >>> @jc.pytree
        ... class Random(jc.policies.Policy):
        ...     def init(self, problem, key):
        ...         return ()
        ...
        ...     def select(self, problem, state, key):
        ...         return problem.best_arm(jax.random.uniform(key, (problem.arms.d,))), state
        ...
        ...     def update(self, problem, state, arm, feedback):
        ...         return state
        >>> arms, env = jc.arms.MSets(4, 2), jc.envs.Bernoulli([0.9, 0.2, 0.8, 0.1])
        >>> result = jc.simulate(Random(), arms, env, horizon=1000)
        >>> print(f"{result.mean[-1] / 1000:.1f}")  # a round earns 1.0, and the best arm 1.7
        0.7
    """

    feedback: ClassVar[Literal["semi-bandit", "bandit"]] = "semi-bandit"

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A user's own methods are left as they are, since they might not be pure.
        if cls.__module__.startswith(f"{__package__}."):
            for name in vars(cls).keys() & {"select", "update"}:
                setattr(cls, name, compiled_when_eager(vars(cls)[name]))

    @abc.abstractmethod
    def init(self, problem: Problem, key: Array) -> Any:
        """Return the state before round 1."""

    @abc.abstractmethod
    def select(self, problem: Problem, state: Any, key: Array) -> tuple[Array, Any]:
        """Return the arm to play, as a boolean mask of the `d` items, and the new state."""

    @abc.abstractmethod
    def update(self, problem: Problem, state: Any, arm: Array, feedback: Array) -> Any:
        """Return the state after learning from the play of `arm`.

        `feedback` holds the `d` rewards, with 0 for the items that were not played. For a policy
        with bandit feedback, it is their sum.
        """

    def check(self, problem: Problem) -> None:
        """Raise a ValueError if the policy cannot run on this problem."""
        return

    def diagnostics(self, state: Any) -> dict[str, Array]:
        """Return numbers, by name, that `simulate` records at each checkpoint."""
        return {}

    def warning(self, diagnostics: Mapping[str, np.ndarray]) -> str | None:
        """Return what `simulate` should warn of, given the recorded diagnostics."""
        return None

    @property
    def label(self) -> str:
        """The name in tables and plots."""
        return vars(type(self)).get("_label", type(self).__name__)  # a subclass goes by its own
