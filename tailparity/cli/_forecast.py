"""The law that a subcommand works on: fitted now, or saved before."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import tailparity as tp
from tailparity._core import checks
from tailparity._core.errors import collected_warnings
from tailparity._core.registry import takes
from tailparity.allocation import are_amounts
from tailparity.cli import _means, _model, _options, _saved
from tailparity.cli._registered import load_extensions
from tailparity.distributions import (
    JointLaw,
    Normal,
    UnivariateLaw,
    covariance_of,
    noted_sample_mean,
    warn_of_short_sample,
)
from tailparity.estimators import Filtered, MarketFiltered, Repeated, saved_part, with_mean
from tailparity.io import SAVED_LAW, File, document_of, load_with

_FEWEST_ROWS = 20  # without a gap in what is held, for a Gaussian fit to be worth showing


class Forecast:
    """`source` is what can be saved: a fitted estimator, a filter or a law."""

    def __init__(
        self,
        returns: pd.DataFrame | None,
        model: _options.Model,
        saved: _options.Saved,
        data: _options.Data,
        mean_drives: bool,
    ) -> None:
        self.returns, self.model, self.missing = returns, model, data.missing
        self.compound = not data.log
        self.horizon, self.loaded = checks.count(model.horizon, "--horizon"), saved.law is not None
        self.source: Any
        origin = self._fitted(data.log) if saved.law is None else self._loaded(saved.law, data.log)
        self.mean, forecaster = origin.get("mean", "fitted"), self.source
        if mean_drives and "mean" not in origin:
            sample = _means.of_sample(saved_part(self.source), origin, returns)
            if sample is not None and (self.loaded or takes(type(self.source), "mean")):
                self.mean, forecaster = "sample", with_mean(saved_part(self.source), sample)
                warn_of_short_sample(self.fit.get("n_rows", math.inf), self.horizon)
        self.law = self._ahead(forecaster)
        self.file: File | None = None  # it is written only once all else has worked
        if saved.save is not None:
            self.file = saved.save, document_of(self.source, origin), SAVED_LAW

    def _fitted(self, log: bool) -> dict[str, Any]:
        """Set the source, and give what a file keeps of its origin."""
        if self.returns is None:
            raise tp.InputError("Give a file of prices, or a saved law with --law.")
        model, origin = self.model, _saved.origin(self.returns, log)
        origin["fitted"] = origin["last"]
        self.source = _model.estimator(model, self.missing).fit(self.returns)
        skew = model.skew or model.model in ("ica", "ica-mixedts")
        self.fit = {
            "model": model.model,
            "skew": skew,
            **self.source.summary().statistics.to_dict(),
        }
        sample = noted_sample_mean(self.source.distribution_)
        if model.mean:
            return origin | {"mean": _means.label(_means.given(model.mean))}
        return origin if sample is None else origin | {"sample_mean": sample.tolist()}

    def _loaded(self, path: Path, log: bool) -> dict[str, Any]:
        """The same from a file. A mean that was chosen for its fit stands, unless another is."""
        if replace(self.model, horizon=1, mean=None) != _options.Model():
            raise tp.InputError("--law takes the place of a model. Drop the model's options.")
        load_extensions()
        source, stored = load_with(path)
        source, origin = _saved.updated(source, stored, self.returns, log)
        origin |= {"fitted": stored["fitted"]} if "fitted" in stored else {}
        self.fit = {"model": "saved law", "skew": False}
        self.fit |= {key: x for key, x in origin.items() if not key.endswith("mean")}
        origin |= {key: x for key, x in stored.items() if key.endswith("mean")}
        mean = _means.given(self.model.mean)
        if mean == "fitted" and origin.get("mean", mean) != mean:
            raise tp.InputError("The saved law has lost its fitted mean to --mean. Fit again.")
        values = _means.of_sample(source, origin, self.returns) if mean == "sample" else mean
        if values is not None:
            origin["mean"] = _means.label(mean)
            source = (
                source if mean == "fitted" else with_mean(source, 0 if mean == "zero" else values)
            )
        self.source = source
        return origin

    def _ahead(self, source: Any) -> JointLaw:
        forecaster = Repeated(source) if isinstance(source, JointLaw) else source
        law: JointLaw = forecaster.forecast(self.horizon, compound=self.compound)
        return law

    def _alike(self, source: JointLaw | Filtered) -> JointLaw:
        """Another model's forecast, with any mean that was given for this one."""
        if self.mean in ("zero", "given"):
            source = with_mean(source, getattr(self.source, "distribution_", self.source).mean())
        return self._ahead(source)

    def normal(self, weights: pd.Series) -> UnivariateLaw | None:
        """A portfolio under independent normal periods; for a saved law, with its moments."""
        if self.loaded or self.returns is None:
            return None if covariance_of(self.law) is None else _normal(self.law, weights)
        rows, half_life = self.returns, self.model.half_life
        if self.model.shrinkage or (self.missing == "em" and rows.isna().any(axis=None)):
            gaussian = _options.Model(
                "gaussian", half_life=half_life, shrinkage=self.model.shrinkage
            )
            law = _model.estimator(gaussian, self.missing).fit(rows).distribution_
            return self._alike(law).portfolio(weights)
        gaps = rows.loc[:, weights != 0].isna().any(axis=1)
        if (~gaps).sum() < _FEWEST_ROWS and gaps.any():
            return None
        law = tp.EmpiricalEstimator(half_life=half_life).fit(rows[~gaps].fillna(0)).distribution_
        if self.horizon == 1:
            return _normal(self._alike(law), weights)
        return self._alike(tp.Gaussian(law.mean(), law.cov())).portfolio(weights)  # may be singular

    def filtered(self, weights: pd.Series) -> UnivariateLaw | None:
        """A portfolio under the filtered model, if there are rows that it can fit."""
        if isinstance(saved_part(self.source), MarketFiltered):
            return self.law.portfolio(weights)
        if self.returns is None:
            return None
        with collected_warnings(), suppress(tp.InputError):  # they are for those who choose it
            fit = tp.FilteredEstimator(holidays="keep").fit(self.returns)
            return self._alike(saved_part(fit)).portfolio(weights)
        return None

    def plots(self, weights: pd.Series | None, law: JointLaw) -> list[Callable[[], Any]]:
        """Of equal weights by default. The past is shown only beside a law fitted to it."""
        subject = ", equal weights" if weights is None else ""
        weights = (
            pd.Series(1 / len(self.law.assets), self.law.assets) if weights is None else weights
        )

        def draw(plot: Callable[..., Any], *past: pd.Series, size: float = 1) -> Any:
            axes = plot(law.portfolio(weights / size), *past)
            axes.set_title(axes.get_title("left") + subject, loc="left")
            return axes

        if isinstance(saved_part(self.source), Filtered):
            return [partial(draw, tp.plot_tail), partial(tp.plot_volatility, self.source)]
        if self.loaded or self.returns is None or self.horizon > 1:
            return [partial(draw, tp.plot_tail)]
        past = self.returns.dropna() @ weights
        size = weights.abs().sum() if are_amounts(weights) else 1
        shapes = tp.plot_density, tp.plot_qq
        return [
            partial(draw, tp.plot_tail, past),
            *(partial(draw, plot, past / size, size=size) for plot in shapes),
        ]


def _normal(law: JointLaw, weights: pd.Series) -> Normal:
    held = law.portfolio(weights)
    return Normal(held.mean(), held.std())
