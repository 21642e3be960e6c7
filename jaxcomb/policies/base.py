"""What every policy offers."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import numpy as np
from jax import Array

from jaxcomb.problem import Problem


class Policy(abc.ABC):
    """Three pure functions, written for one run. Subclasses are `pytree` classes.

    Their fields are the hyperparameters, and the state is any pytree of arrays whose shapes and
    dtypes stay fixed.
    """

    feedback: ClassVar[Literal["semi-bandit", "bandit"]] = "semi-bandit"

    @abc.abstractmethod
    def init(self, problem: Problem, key: Array) -> Any:
        """Return the state before round 1."""

    @abc.abstractmethod
    def select(self, problem: Problem, state: Any, key: Array) -> tuple[Array, Any]:
        """Return the mask of the arm to play, and the state."""

    @abc.abstractmethod
    def update(self, problem: Problem, state: Any, arm: Array, feedback: Array) -> Any:
        """Learn from the `d` rewards, zero off the arm, or from their sum for a bandit policy."""

    def check(self, problem: Problem) -> None:
        """Raise a ValueError if the policy cannot run on this problem."""
        return

    def diagnostics(self, state: Any) -> dict[str, Array]:
        """Return numbers to record at each checkpoint."""
        return {}

    def warning(self, diagnostics: Mapping[str, np.ndarray]) -> str | None:
        """Return what `simulate` should warn of, given the recorded diagnostics."""
        return None

    @property
    def label(self) -> str:
        """The name in tables and plots."""
        return vars(type(self)).get("_label", type(self).__name__)  # a subclass goes by its own
