"""The law that a subcommand works on: fitted now, or saved before."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

import tailparity as tp
from tailparity import _checks
from tailparity.cli import _model, _options
from tailparity.distributions._horizon import independent_paths, over_horizon
from tailparity.distributions._joint import JointLaw
from tailparity.estimators.comfort._filtered import Filtered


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
        self.horizon, self.loaded = _checks.count(model.horizon, "--horizon"), saved.law is not None
        self.source: Any
        if saved.law is not None:
            self.source, self.fit = (
                self._updated(tp.load(saved.law)),
                {"model": "saved law", "skew": False},
            )
        elif returns is None:
            raise tp.InputError("Give a file of prices, or a saved law with --law.")
        else:
            self.source = _model.estimator(model, data.missing).fit(returns)
            skew = model.skew or model.model in ("ica", "ica-mixedts")
            self.fit = {
                "model": model.model,
                "skew": skew,
                **self.source.summary().statistics.to_dict(),
            }
        self.law = self._ahead(self.source)
        if saved.save is not None:
            tp.save(self.source, saved.save)

    def _updated(self, source: Any) -> Any:
        """A filter gets the rows that are later than its own."""
        if replace(self.model, horizon=1) != _options.Model():
            raise tp.InputError("--law takes the place of a model. Drop the options of the model.")
        if isinstance(source, tp.Comfort) and self.returns is not None:
            return source.filter(self.returns)
        if not isinstance(source, Filtered | JointLaw):
            raise tp.InputError(f"--law needs a joint law or a COMFORT fit, not {source!r}.")
        if self.returns is None or isinstance(source, JointLaw):
            return source
        rows, last = self.returns.index, source._rows[-1]
        if not (isinstance(rows, pd.DatetimeIndex) and last in rows):
            raise tp.InputError(
                f"The saved filter ends at {last}, and the returns must reach back to that date, "
                "so that no row is skipped. Give a longer file, or fit again."
            )
        return source.update(self.returns[rows > last]) if rows[-1] > last else source

    def _ahead(self, source: Any) -> JointLaw:
        if not isinstance(source, JointLaw):
            law: JointLaw = source.forecast(self.horizon, compound=self.compound)
            return law
        if self.horizon == 1:
            return source
        return over_horizon(
            partial(independent_paths, source),
            source.assets,
            self.horizon,
            50_000,
            self.compound,
            0,
        )

    def normal(self) -> JointLaw | None:
        """The same from independent normal periods; for a saved law, with its moments."""
        if self.loaded or self.returns is None:
            law = self.law
            return None if law._finite_cov() is None else tp.Gaussian(law.mean(), law.cov())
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

        if isinstance(self.source, Filtered | tp.ComfortEstimator):
            return [partial(draw, tp.plot_tail), partial(tp.plot_volatility, self.source)]
        if self.loaded or self.returns is None or self.horizon > 1:
            return [partial(draw, tp.plot_tail)]
        past = self.returns.dropna() @ weights
        return [partial(draw, plot, past) for plot in (tp.plot_tail, tp.plot_density, tp.plot_qq)]
