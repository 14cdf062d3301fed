"""The law that a subcommand works on: fitted now, or saved before."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

import tailparity as tp
from tailparity._core import checks
from tailparity.cli import _model, _options, _saved
from tailparity.cli._registered import load_extensions
from tailparity.distributions import JointLaw, covariance_of
from tailparity.estimators import Filtered, Repeated, saved_part
from tailparity.io import load_with, require_replaceable, save_with


class Forecast:
    """`source` is what can be saved: a fitted estimator, a filter or a law."""

    def __init__(
        self,
        returns: pd.DataFrame | None,
        model: _options.Model,
        saved: _options.Saved,
        data: _options.Data,
    ) -> None:
        self.returns, self.model, self.missing = returns, model, data.missing
        self.compound = not data.log
        self.horizon, self.loaded = checks.count(model.horizon, "--horizon"), saved.law is not None
        self.source: Any
        if saved.save is not None:
            require_replaceable(saved.save, b"{", "saved law")
        if saved.law is not None:
            if replace(model, horizon=1) != _options.Model():
                raise tp.InputError("--law takes the place of a model. Drop the model's options.")
            load_extensions()
            self.source, origin = _saved.updated(*load_with(saved.law), returns, data.log)
            self.fit = {"model": "saved law", "skew": False, **origin}
        elif returns is None:
            raise tp.InputError("Give a file of prices, or a saved law with --law.")
        else:
            self.source = _model.estimator(model, data.missing).fit(returns)
            origin = _saved.origin(returns, data.log)
            skew = model.skew or model.model in ("ica", "ica-mixedts")
            self.fit = {
                "model": model.model,
                "skew": skew,
                **self.source.summary().statistics.to_dict(),
            }
        self.law = self._ahead(self.source)
        if saved.save is not None:
            save_with(self.source, saved.save, origin)

    def _ahead(self, source: Any) -> JointLaw:
        forecaster = Repeated(source) if isinstance(source, JointLaw) else source
        law: JointLaw = forecaster.forecast(self.horizon, compound=self.compound)
        return law

    def normal(self) -> JointLaw | None:
        """The same from independent normal periods; for a saved law, with its moments."""
        if self.loaded or self.returns is None:
            law = self.law
            return None if covariance_of(law) is None else tp.Gaussian(law.mean(), law.cov())
        if self.model.shrinkage or self.returns.isna().any(axis=None):
            gaussian = _options.Model(
                "gaussian", half_life=self.model.half_life, shrinkage=self.model.shrinkage
            )
            return self._ahead(_model.estimator(gaussian, self.missing).fit(self.returns))
        law = tp.EmpiricalEstimator(half_life=self.model.half_life).fit(self.returns).distribution_
        return self._ahead(tp.Gaussian(law.mean(), law.cov()))  # which may be singular

    def plots(self, weights: pd.Series | None) -> list[Callable[[], Any]]:
        """Of equal weights by default. The past is shown only beside a law fitted to it."""
        subject = ", equal weights" if weights is None else ""
        weights = pd.Series(1.0, self.law.assets) if weights is None else weights
        weights = weights / weights.abs().sum()

        def draw(plot: Callable[..., Any], *past: pd.Series) -> Any:
            axes = plot(self.law.portfolio(weights), *past)
            axes.set_title(axes.get_title("left") + subject, loc="left")
            return axes

        if isinstance(saved_part(self.source), Filtered):
            return [partial(draw, tp.plot_tail), partial(tp.plot_volatility, self.source)]
        if self.loaded or self.returns is None or self.horizon > 1:
            return [partial(draw, tp.plot_tail)]
        past = self.returns.dropna() @ weights
        return [partial(draw, plot, past) for plot in (tp.plot_tail, tp.plot_density, tp.plot_qq)]
