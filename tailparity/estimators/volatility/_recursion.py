"""One step of a conditional variance."""

from tailparity._core.machine import inner


@inner
def next_variance(
    omega: float, alpha: float, leverage: float, beta: float, surprise: float, variance: float
) -> float:
    """The GARCH(1,1) recursion, with the term of Glosten, Jagannathan and Runkle."""
    return omega + (alpha + leverage * (surprise < 0)) * surprise * surprise + beta * variance
