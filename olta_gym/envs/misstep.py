"""The chance that another action is applied than the one intended."""

from typing import Any

from olta_gym.compiled.jit import inline
from olta_gym.messages import checks


def misstep_rate(misstep: Any, includes_intended: Any, choices: int) -> float:
    """The chance of really getting another action. Continuous actions count as no choices."""
    rate = checks.probability("misstep", misstep)
    if checks.flag("misstep_includes_intended", includes_intended) and choices:
        return rate * (choices - 1) / choices
    return rate


def as_threshold(rate: float) -> int:
    """The share `rate` of 63-bit words lies below this."""
    return min(int(rate * 2**63), 2**63 - 1)


@inline
def slipped(action: int, choices: int, threshold: int, rng: Any) -> int:
    """One random word decides on a misstep with its high bits, and on the other action with its low ones."""
    bits = rng.bits()
    other = (bits & 0xFFFFFFFF) * (choices - 1) >> 32
    return other + (other >= action) if bits < threshold else action
