"""What `graves_lai` returns."""

from typing import NamedTuple

from jax import Array

from jaxcomb.numerics.display import html_table


class GravesLai(NamedTuple):
    """Theorem 1's c(θ). Each field has the environment's batch axes in front.

    Attributes:
        value: c(θ), which is differentiable.
        lower: A number that is at most c(θ), even allowing for rounding.
        upper: A number that is at least c(θ), likewise.
        rates: ``[arm]``, in the order of ``arms.enumerate()``: an optimal policy plays each arm
            ``rates * log T`` times. The best arm's entry is 0. None for a matroid with over 20,000
            arms, and for any set that is too large to list.
        converged: Whether the solver reached its tolerance.
        item_rates: ``[item]``, how often those plays show each item outside the best arm.
    """

    value: Array
    lower: Array
    upper: Array
    rates: Array | None
    converged: Array
    item_rates: Array

    def _repr_html_(self) -> str:
        columns = {"c(θ)": self.value, "at least": self.lower, "at most": self.upper}
        return html_table("Lower bound (Theorem 1)", columns | {"converged": self.converged})
