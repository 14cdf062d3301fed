"""Keeps laws working that were written against the private modules of the first release."""

import sys
from abc import abstractmethod
from typing import Any

from tailparity._core.types import Array
from tailparity.distributions.joint import _base
from tailparity.distributions.risk import _cumulants, _elliptical
from tailparity.distributions.univariate import _ghyp

_RENAMED = {
    "_cumulants": "cumulant_function",
    "_draw": "draw",
    "_expected_shortfall": "shortfall_function",
    "_portfolio": "portfolio_law",
    "_value_at_risk": "quantile_function",
}


class JointLaw(_base.JointLaw):
    """Its subclasses set `_assets`, and define private methods in place of the public ones."""

    _cov: Any

    @abstractmethod
    def _mean(self) -> Array: ...

    def __init_subclass__(cls) -> None:
        for old, new in _RENAMED.items():
            if old in vars(cls):
                setattr(cls, new, vars(cls)[old])

    def moments(self) -> tuple[Array, Array]:
        """The mean and the covariance."""
        return self._mean(), self._cov()


for _name, _module in {
    "_cumulants": _cumulants,
    "_ghyp": _ghyp,
    "_joint": sys.modules[__name__],
    "_risk_function": _elliptical,
}.items():
    sys.modules[f"tailparity.distributions.{_name}"] = _module
