"""Policies: pure functions that choose an arm and learn from its feedback."""

from jaxcomb.policies.approximate import AESCB
from jaxcomb.policies.base import Policy
from jaxcomb.policies.combexp import CombEXP
from jaxcomb.policies.epoch import EpochESCB
from jaxcomb.policies.escb import ESCB1, ESCB2
from jaxcomb.policies.exp2 import ComBand, EXP2John
from jaxcomb.policies.fpl import FPLTrIX
from jaxcomb.policies.hybrid import Hybrid
from jaxcomb.policies.index import IndexPolicy, ItemIndexPolicy
from jaxcomb.policies.klcucb import KLCUCB
from jaxcomb.policies.linear import CombLinTS, CombLinUCB
from jaxcomb.policies.olsucb import OLSUCB
from jaxcomb.policies.osmd import OSMD, OSMDInf
from jaxcomb.policies.ossb import OSSB
from jaxcomb.policies.thompson import GaussianThompson, Thompson
from jaxcomb.policies.ucb import CUCB, LLR

__all__ = [
    "AESCB",
    "CUCB",
    "ESCB1",
    "ESCB2",
    "KLCUCB",
    "LLR",
    "OLSUCB",
    "OSMD",
    "OSSB",
    "ComBand",
    "CombEXP",
    "CombLinTS",
    "CombLinUCB",
    "EXP2John",
    "EpochESCB",
    "FPLTrIX",
    "GaussianThompson",
    "Hybrid",
    "IndexPolicy",
    "ItemIndexPolicy",
    "OSMDInf",
    "Policy",
    "Thompson",
]
