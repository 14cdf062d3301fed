"""The variance recursion that the compiled loops of every volatility model call.

References
----------
Bollerslev (1986), "Generalized autoregressive conditional heteroskedasticity".

Glosten, Jagannathan and Runkle (1993), "On the relation between the expected value and the
volatility of the nominal excess return on stocks".
"""

from tailparity._core.jit import inner


@inner
def next_variance(
    omega: float, alpha: float, leverage: float, beta: float, residual: float, variance: float
) -> float:
    """Return the next GJR(1,1) variance, ``omega + (alpha + leverage [e < 0]) e^2 + beta v``."""
    return omega + (alpha + leverage * (residual < 0)) * residual * residual + beta * variance
