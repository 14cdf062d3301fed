"""Keep measures working that subclass the private base class of release 0.1.0."""

import sys
from abc import abstractmethod
from typing import Any

from tailparity.allocation.measures._base import StandardMeasure
from tailparity.distributions import JointLaw, RiskFunction

_NEW_NAMES = {
    "_cumulants": "cumulant_function",
    "_expected_shortfall": "shortfall_function",
    "_value_at_risk": "quantile_function",
}


class _OldNames:
    """A law whose methods also answer to the private names that they had in release 0.1.0."""

    def __init__(self, law: JointLaw) -> None:
        self.law = law

    def __getattr__(self, name: str) -> Any:
        return getattr(self.law, _NEW_NAMES.get(name, name))


class Measure(StandardMeasure):
    """The base class of release 0.1.0, whose subclasses define `_name` and `_of`."""

    @abstractmethod
    def _name(self) -> str: ...

    @abstractmethod
    def _of(self, law: Any) -> RiskFunction: ...

    @property
    def name(self) -> str:
        """What tables and messages call the measure."""
        return self._name()

    def function(self, law: JointLaw) -> RiskFunction:
        """Return the risk under a law, as a function of the weights."""
        return self._centered(self._of(_OldNames(law)), law)


sys.modules["tailparity.allocation._measures"] = sys.modules[__name__]
