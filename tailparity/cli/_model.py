"""From the options that name a model to a forecast."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

import tailparity as tp
from tailparity import _checks
from tailparity.cli._entries import number_or_text, refuse_stray
from tailparity.distributions._joint import JointLaw
from tailparity.estimators._families import MODELS
from tailparity.estimators._ica import SOURCES

_NAMES = [
    *MODELS,
    "empirical",
    "comfort",
    *(f"comfort-{family}" for family in MODELS),
    "ica",
    *(f"ica-{source}" for source in SOURCES),
]


@dataclass(frozen=True)
class Model:
    """What to fit."""

    model: str
    skew: bool = False
    volatility: str | None = None
    correlation: str | None = None
    innovations: str | None = None
    two_step: bool = False
    horizon: int = 1
    half_life: float | None = None
    shrinkage: str | None = None

    def forecast(self, returns: pd.DataFrame) -> tuple[JointLaw, dict[str, Any]]:
        """The law of the returns over the horizon, and the statistics of its fit."""
        fit = self._estimator().fit(returns)
        skew = self.skew or self.model in ("ica", "ica-mixedts")
        statistics = {"model": self.model, "skew": skew, **fit.summary().statistics.to_dict()}
        return fit.distribution_ if self.horizon == 1 else fit.forecast(self.horizon), statistics

    def normal_forecast(self, returns: pd.DataFrame) -> JointLaw:
        """The same from independent normal periods."""
        if self.horizon > 1:
            options = {"volatility": "constant", "holidays": "keep", **self._weighting()}
            return tp.ComfortEstimator("gaussian", **options).fit(returns).forecast(self.horizon)
        if self.shrinkage:
            return tp.GaussianEstimator(**self._weighting()).fit(returns).distribution_
        law = tp.EmpiricalEstimator(half_life=self.half_life).fit(returns).distribution_
        return tp.Gaussian(law.mean(), law.cov())  # which may be singular

    def _weighting(self) -> dict[str, Any]:
        shrinkage = number_or_text(self.shrinkage) if self.shrinkage else None
        return {"shrinkage": shrinkage, "half_life": self.half_life}

    def _estimator(self) -> Any:
        name = _checks.choice(self.model, _NAMES, "model", {"mixedts": "ica", "garch": "comfort"})
        (kind, _, family), horizon = name.partition("-"), _checks.count(self.horizon, "--horizon")
        dynamics = {x: getattr(self, x) for x in ("volatility", "correlation", "innovations")}
        if kind == "comfort":
            given: dict[str, Any] = {x: value for x, value in dynamics.items() if value}
            given["method"] = "two-step" if self.two_step else "joint"
            return tp.ComfortEstimator(
                family or "nig", self.skew, holidays="keep", **given, **self._weighting()
            )
        stray = {**dynamics, "two_step": self.two_step, "horizon": horizon > 1}
        refuse_stray(stray, f"--model comfort{f'-{name}' * (name in MODELS)}")
        if kind in ("ica", "empirical"):
            refuse_stray({"shrinkage": self.shrinkage}, "a family or comfort as --model")
        if kind == "ica":
            source = family or "mixedts"
            skew = self.skew or source == "mixedts"
            return tp.ICAEstimator(source, skew=skew, half_life=self.half_life, holidays="keep")
        if kind not in ("gaussian", "empirical"):
            return tp.MGHypEstimator(kind, self.skew, holidays="keep", **self._weighting())
        if self.skew:
            raise tp.InputError(f"The {kind} model fits no skew. Drop --skew, or use --model nig.")
        if kind == "empirical":
            return tp.EmpiricalEstimator(half_life=self.half_life)
        return tp.GaussianEstimator(**self._weighting())
