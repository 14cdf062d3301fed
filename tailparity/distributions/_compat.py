"""Keeps laws working that were written against the private modules of release 0.1.0."""

import sys
from abc import abstractmethod
from collections.abc import Callable
from types import ModuleType

from tailparity._core.types import Array
from tailparity.distributions.joint import _base
from tailparity.distributions.risk import _cumulants, _elliptical
from tailparity.distributions.univariate import _ghyp

_HOOKS = {  # by their old names
    "_cumulants": "cumulant_function",
    "_draw": "draw",
    "_expected_shortfall": "shortfall_function",
    "_portfolio": "portfolio_law",
    "_value_at_risk": "quantile_function",
}


class JointLaw(_base.JointLaw):
    """The old base class, whose subclasses set `_assets` and define private methods as hooks."""

    _cov: Callable[[], Array]

    @abstractmethod
    def _mean(self) -> Array: ...

    def __init_subclass__(cls) -> None:
        for old, new in _HOOKS.items():
            if old in vars(cls):
                setattr(cls, new, vars(cls)[old])

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the covariance, from `_mean` and `_cov`."""
        return self._mean(), self._cov()


def _register_module(name: str, **members: object) -> None:
    """Make ``tailparity.distributions.<name>`` importable, with these members."""
    module = ModuleType(f"tailparity.distributions.{name}")
    for member, value in members.items():
        setattr(module, member, value)
    sys.modules[module.__name__] = module


_register_module(
    "_cumulants",
    Cumulants=_cumulants.Cumulants,
    chain=_cumulants.chain_rule,
    of_mixture=_cumulants.mixture_cumulants,
    of_scenarios=_cumulants.scenario_cumulants,
    power_sum=_cumulants.power_sum,
    quadratic_form=_cumulants.quadratic_form,
)
sys.modules["tailparity.distributions._ghyp"] = _ghyp
sys.modules["tailparity.distributions._joint"] = sys.modules[__name__]
sys.modules["tailparity.distributions._risk_function"] = _elliptical
