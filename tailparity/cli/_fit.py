"""The forecast that `fit`, `risk` and `allocate` work on, and the subcommand `fit`."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import pandas as pd

import tailparity as tp
from tailparity._core import checks
from tailparity._core.document import (
    Document,
    Heading,
    Number,
    Paragraph,
    Row,
    Table,
    format_level,
    tabulate,
)
from tailparity.cli import _data, _options
from tailparity.cli._building import build_estimator, load_extensions
from tailparity.cli._intervals import (
    Figures,
    Intervals,
    bootstrap_figures,
    check_intervals,
    list_ends,
    measure_bands,
    serialize_ends,
    split_by_figure,
)
from tailparity.cli._output import Result
from tailparity.cli._parsing import parse_mean, refuse_unused
from tailparity.distributions import JointLaw, get_volatilities
from tailparity.estimators import MarketFiltered, min_rows_per_asset
from tailparity.forecast import describe_origin, drop_holidays, forecast_file
from tailparity.io import File
from tailparity.report import choose_forecast_figures

_SCREENING_COUNTS = {
    "n_assets_with_gaps": "of the assets with gaps",
    "n_stale": "stale cells",
    "n_bad_ticks": "cells left out as bad ticks",
    "n_capped": "of the returns capped",
}
_SHAPE_PARAMETERS = ("lam", "chi", "psi", "dcc_a", "dcc_b")
_MEANS = {"sample": "the sample's; see --mean", "zero": "zero", "given": "as given"}


class ModelRun:
    """The returns and the options of a model or a saved law, and the forecast that they give.

    The forecast is made on first use, so that faulty options are refused before a long fit.
    """

    def __init__(
        self,
        returns: pd.DataFrame | None,
        data: _options.Data,
        model: _options.Model,
        saved: _options.Saved,
        *,
        mean_matters: bool = False,
    ) -> None:
        self.data = data
        self.model = model
        self.saved = saved
        self.horizon = checks.horizon(model.horizon, "--horizon")
        self._mean_matters = mean_matters
        if returns is not None and returns.isna().any(axis=None) and not self._takes_gaps():
            returns = _data.keep_complete_rows(returns, data.missing)
        self.returns = returns
        self.trading_days = None if returns is None else drop_holidays(returns, data.holidays)
        rows_per_year = _data.count_periods_per_year(returns)
        self.periods_per_year = None if rows_per_year is None else rows_per_year / self.horizon

    def _takes_gaps(self) -> bool:
        if self.data.missing != "raise":
            return self.data.missing == "em"
        if self.saved.law is not None:
            load_extensions()
            return isinstance(tp.load(self.saved.law), MarketFiltered)
        if self.model.model == "best":
            return False
        return min_rows_per_asset(build_estimator(self.model)) is not None

    def _make_forecast(self, mean_matters: bool) -> tp.Forecast:
        options: dict[str, Any] = {
            "default_mean": "sample" if mean_matters else "fitted",
            "log_returns": self.data.log,
        }
        if self.saved.law is None:
            if self.trading_days is None:
                raise tp.InputError("Give a file of prices, or a saved law with --law.")
            estimator = build_estimator(self.model, self.data.missing)
            return tp.Forecast.fit(self.trading_days, estimator, holidays="keep", **options)
        if replace(self.model, horizon=1, mean=None) != _options.Model():
            raise tp.InputError("--law takes the place of a model. Drop the model's options.")
        load_extensions()
        mean = parse_mean(self.model.mean)
        options |= {"mean": mean, "holidays": self.data.holidays}
        return tp.Forecast.load(self.saved.law, self.returns, **options)

    @cached_property
    def forecast(self) -> tp.Forecast:
        """The forecast of the fitted model or of the saved law."""
        return self._make_forecast(self._mean_matters)

    @property
    def law(self) -> JointLaw:
        """The joint law of the returns over the horizon."""
        return self.forecast.law(self.horizon)

    @property
    def assets(self) -> pd.Index:
        """The law's assets. Those of a model are known without a fit."""
        if self.saved.law is None and self.returns is not None:
            return self.returns.columns
        return self.forecast.assets

    def list_files(self) -> list[File]:
        """Return the file of --save. It keeps the fitted mean, for later jobs to choose from."""
        if self.saved.save is None:
            return []
        forecast = self.forecast
        if self.saved.law is None and self._mean_matters and not self.model.mean:
            forecast = self._make_forecast(mean_matters=False)
        return [forecast_file(forecast, self.saved.save)]

    @cached_property
    def statistics(self) -> dict[str, Any]:
        """The key "fit" of JSON: the statistics of the fit, or the origin of the saved law."""
        if self.saved.law is not None:
            return {"model": "saved law", "skew": False, **describe_origin(self.forecast)}
        name = self.model.model
        is_skewed = self.model.skew or name in ("ica", "ica-mixedts")
        statistics = self.forecast.model.summary().statistics.to_dict()
        return {"model": name, "skew": is_skewed, **statistics}

    @property
    def model_name(self) -> str:
        """The model in a word or two, such as "skewed nig"."""
        return _name_family(self.statistics["model"], self.statistics["skew"])

    def describe_settings(self, risk: _options.Risk) -> dict[str, Any]:
        """Return the keys of JSON that say how a result was made, as they are without views."""
        return {
            "measure": risk.measure,
            "level": risk.level,
            "centered": risk.centered,
            "horizon": self.horizon,
            "mean": self.forecast.mean,
            "periods_per_year": self.periods_per_year,
            "means": None,
            "views": [],
            "log": self.data.log,
            "fit": self.statistics,
            "data": None if self.returns is None else _data.describe_span(self.returns),
        }

    def write_heading(self) -> list[str]:
        """Return the lines that open the output: the data, and the fit or the saved law."""
        lines = [] if self.returns is None else [_data.format_span(self.returns)]
        if self.saved.law is not None:
            return [*lines, self._describe_saved_law()]
        fit = self.statistics
        facts = self._list_fit_facts()
        if "loglik" not in fit:
            return [*lines, f"Fit   {', '.join(facts)}"]
        facts.append("converged" if fit["converged"] else "NOT converged")
        lines.append(f"Fit   {', '.join(facts)}")
        shape = [f"{name} {fit[name]:.4g}" for name in _SHAPE_PARAMETERS if name in fit]
        if shape:
            lines.append(f"      {', '.join(shape)}")
        criteria = "log-likelihood {loglik:.2f}, AIC {aic:.2f}, BIC {bic:.2f}".format(**fit)
        return [*lines, f"      {criteria}"]

    def _describe_saved_law(self) -> str:
        origin = self.statistics
        line = "Law   as saved"
        if "last" in origin:
            line += f", from {origin.get('frequency') or 'undated'} returns to {origin['last']}"
            if origin.get("fitted", origin["last"]) != origin["last"]:
                line += f", with parameters fitted to {origin['fitted']}"
        return line

    def _list_fit_facts(self) -> list[str]:
        fit = self.statistics
        facts = [self.model_name]
        if "volatility" in fit:
            facts += [f"{fit['volatility']} volatility", f"{fit['correlation']} correlation"]
            if fit["innovations"] == "empirical":
                facts.append("empirical innovations")
            if fit["method"] == "two-step":
                facts.append("in two steps")
        facts += [f"{fit[key]} {words}" for key, words in _SCREENING_COUNTS.items() if fit.get(key)]
        if fit.get("shrinkage"):
            facts.append(f"shrinkage {fit['shrinkage']:.3g}")
        if self.returns is not None and fit["n_rows"] != len(self.returns):
            facts.append(f"on {fit['n_rows']} of the rows")
        return facts


def describe_mean(mean: str) -> list[str]:
    """Return the heading's line on the mean returns, unless they are the model's own."""
    return [f"Mean  {_MEANS[mean]}"] if mean in _MEANS else []


def _name_family(family: str, is_skewed: bool) -> str:
    return f"skewed {family}" if is_skewed else family


def fit_model(
    returns: pd.DataFrame | None,
    data: _options.Data,
    model: _options.Model,
    saved: _options.Saved,
    intervals: _options.Intervals,
) -> Result:
    """Show a model's parameters. For "best", rank the families, and take the first."""
    refuse_unused({"horizon": model.horizon != 1}, "the subcommand risk or allocate")
    check_intervals(intervals)
    if model.model == "best" and saved.law is not None:
        model = replace(model, model=_options.Model().model)
    run = ModelRun(returns, data, model, saved)
    families = None
    if model.model == "best" and run.trading_days is not None:
        has_others = replace(model, half_life=None, mean=None) != _options.Model("best")
        if has_others or data.missing == "em":
            raise tp.InputError(
                "Comparing families takes only --half-life and --mean. Name a --model."
            )
        families = tp.compare_families(run.trading_days, half_life=model.half_life, holidays="keep")
        best = families.iloc[0]
        run.model = replace(model, model=best["family"], skew=bool(best["skew"]))

    law = run.law
    if saved.law is None:
        parameters = run.forecast.model.summary().parameters
    else:
        parameters = pd.DataFrame({"mean": law.mean(), "volatility": get_volatilities(law)})
    content = {"parameters": parameters.to_dict("index"), **run.describe_settings(_options.Risk())}
    heading = [*run.write_heading(), *describe_mean(run.forecast.mean)]
    document: Document = [Paragraph("\n".join(heading))]
    is_moved = run.forecast.mean != "fitted"
    if families is not None:
        content = {"families": families.to_dict("records"), **content}
        document += _describe_ranking(families, run.statistics if is_moved else None)
    document.append(tabulate(parameters, ".4g", corner="Asset", name="parameters"))
    if is_moved and isinstance(run.forecast.model, tp.ComfortEstimator):
        document.append(Paragraph("mu is as it was fitted, before --mean moved the law."))
    tail, *plots = choose_forecast_figures(run.forecast, law, run.horizon, None)
    if intervals.interval is not None:
        moments = bootstrap_figures(run.forecast, _measure_moments, intervals)
        estimates, remark = _find_parameter_intervals(run.forecast, moments.level)
        content["intervals"] = moments.serialize() | {
            "parameters": {name: serialize_ends(table) for name, table in estimates.items()},
            "parameters_note": remark,
        }
        document += [*_describe_intervals(moments, estimates), Paragraph(remark)]
        by_name = estimates | moments.tables
        parameters = parameters.assign(**list_ends({x: by_name.get(x) for x in parameters.columns}))
        tail = moments.shade(tail)
    records = parameters.rename_axis("asset").reset_index() if families is None else families
    document += [tail, *plots]
    return Result(content, records.to_dict("records"), document, files=run.list_files())


def _find_parameter_intervals(
    forecast: tp.Forecast, level: float
) -> tuple[dict[str, pd.DataFrame], str]:
    """Return each parameter's estimates with their ends by asset, if it has any, and a remark."""
    model = forecast.model
    missing = "This model gives no intervals of its parameters."
    if not isinstance(model, tp.LawEstimator):
        return {}, missing
    try:
        ends = model.conf_int(1 - level)
    except tp.InputError:
        return {}, model.summary().note or missing
    table = pd.DataFrame({"estimate": model.params(), "low": ends["lower"], "high": ends["upper"]})
    remark = "The parameters' intervals are from standard errors. One held or at a bound has none."
    if forecast.mean != "fitted":
        table = table.drop(["mu", "mean"], level="parameter", errors="ignore")
        remark += " Nor has the location, which --mean has moved since the others were fitted."
    return split_by_figure(table.dropna()), f"{remark} {model.summary().note}".strip()


def _describe_intervals(moments: Intervals, estimates: dict[str, pd.DataFrame]) -> Document:
    """Return the intervals of the moments, and of the parameters but for the many correlations."""
    columns = {name: (name, ".4g") for name in ("mean", "volatility")}
    document: Document = [
        Heading(f"{format_level(moments.level)} intervals"),
        moments.tabulate_by_name(columns, "Asset"),
        moments.write_note(),
    ]
    rows: list[Row] = [
        [f"{name} {asset}".strip(), *(Number(value, ".4g") for value in values)]
        for name, table in estimates.items()
        for asset, *values in table.itertuples()
        if name != "correlation"
    ]
    if rows:
        header = ["Parameter", "Estimate", "from", "to"]
        document.append(Table(header, rows, name="intervals of parameters"))
    return document


def _measure_moments(law: JointLaw) -> Figures:
    """Return each asset's mean and volatility, and the tail of equal weights for its plot."""
    return {
        "mean": law.mean(),
        "volatility": pd.Series(get_volatilities(law), law.assets),
        **measure_bands(law.portfolio(1 / len(law.assets))),
    }


def _describe_ranking(families: pd.DataFrame, moved: dict[Any, Any] | None) -> Document:
    """Return the ranking, below the statistics of the law that --mean has moved, if it has."""
    fits = [(_name_family(x["family"], x["skew"]), x) for x in families.to_dict("records")]
    remarks: Document = []
    if moved is not None:
        fits.insert(0, (f"{fits[0][0]}, with --mean", moved))
        remark = (
            "The first row is the law that is returned. The others are ranked at their fitted "
            "means, where each has its maximum, and --mean then moves the best."
        )
        remarks.append(Paragraph(remark))
    rows: list[Row] = [
        [name, *(Number(fit[key], ".2f") for key in ("loglik", "aic", "bic"))] for name, fit in fits
    ]
    return [Table(["Family", "Log-likelihood", "AIC", "BIC"], rows, name="families"), *remarks]
