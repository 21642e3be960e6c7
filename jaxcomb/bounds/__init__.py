"""The paper's lower and upper bounds on regret."""

from jaxcomb.bounds.arm_gaps import gaps
from jaxcomb.bounds.ascent import hardest
from jaxcomb.bounds.combexp import adversarial_rates, combexp_upper
from jaxcomb.bounds.disjoint import simplified
from jaxcomb.bounds.escb import escb_upper, stochastic_rates
from jaxcomb.bounds.lower import graves_lai

__all__ = [
    "adversarial_rates",
    "combexp_upper",
    "escb_upper",
    "gaps",
    "graves_lai",
    "hardest",
    "simplified",
    "stochastic_rates",
]
