"""A report as lines of text and tables, for the terminal and for the page."""

import math
from typing import Any, TypeAlias

from tailparity._core import labels
from tailparity.allocation import are_amounts, terms_in_words
from tailparity.report import Grid, figures_grid

Report: TypeAlias = dict[str, Any]  # what --format json prints

_SCREENED = {
    "n_assets_with_gaps": "of the assets with gaps",
    "n_stale": "stale cells",
    "n_bad_ticks": "cells left out as bad ticks",
    "n_capped": "of the returns capped",
}


def parts_of(report: Report) -> list[Grid | str]:
    """In the order in which they are shown."""
    if "tested" in report:
        return _backtest(report)
    body = _frontier if "frontier" in report else _fit if "parameters" in report else _portfolio
    views = "".join(f"\nViews {line}" for line in report["views"])
    if report["means"]:
        periods = report["periods_per_year"]
        form = ".1%" if periods else ".4%"
        means = (f"{x} {y * (periods or 1):{form}}" for x, y in report["means"].items())
        views += f"\nMeans {labels.listing(means, 12)}, a {'year' if periods else 'period'}"
    return [_heading(report) + _mean(report) + views, *body(report)]


def _data(data: Report) -> str:
    span = f"{data['first']} to {data['last']}"
    return f"Data  {data['n_rows']} returns of {data['n_assets']} assets, {span}"


def _heading(report: Report) -> str:
    fit, data = report["fit"], report["data"]
    facts = [_model(fit)]
    if "n_rows" not in fit:
        origin = f", from {fit.get('frequency') or 'undated'} returns to {fit.get('last')}"
        if fit.get("fitted", fit.get("last")) != fit.get("last"):
            origin += f", with parameters fitted to {fit['fitted']}"
        return (f"{_data(data)}\n" if data else "") + "Law   as saved" + origin * ("last" in fit)
    if "volatility" in fit:
        facts += [f"{fit['volatility']} volatility", f"{fit['correlation']} correlation"]
        facts += ["empirical innovations"] * (fit["innovations"] == "empirical")
        facts += ["in two steps"] * (fit["method"] == "two-step")
    if fit.get("family") == "filtered":
        facts += [f"{fit[key]} {words}" for key, words in _SCREENED.items() if fit[key]]
    facts += [f"shrinkage {fit['shrinkage']:.3g}"] if fit.get("shrinkage") else []
    facts += [f"on {fit['n_rows']} of the rows"] * (fit["n_rows"] != data["n_rows"])
    lines = [_data(data)]
    if "loglik" not in fit:
        return f"{lines[0]}\nFit   {', '.join(facts)}"
    shape = [
        f"{key} {fit[key]:.4g}" for key in ("lam", "chi", "psi", "dcc_a", "dcc_b") if key in fit
    ]
    criteria = f"log-likelihood {fit['loglik']:.2f}, AIC {fit['aic']:.2f}, BIC {fit['bic']:.2f}"
    lines += [f"Fit   {', '.join(facts)}, {'converged' if fit['converged'] else 'NOT converged'}"]
    return "\n      ".join(["\n".join(lines), *[", ".join(shape)] * bool(shape), criteria])


def _mean(report: Report) -> str:
    """A line of the heading, unless the mean is the model's own."""
    words = {"sample": "the sample's; see --mean", "zero": "zero", "given": "as given"}
    return f"\nMean  {words[report['mean']]}" if report["mean"] in words else ""


def _model(fit: Report) -> str:
    return f"skewed {fit['model']}" if fit["skew"] else str(fit["model"])


def _measure(report: Report, name: str) -> str:
    words = {
        "var": "VaR",
        "es": "ES",
        "evar": "EVaR",
        "spectral": "spectral risk",
        "mad": "MAD",
        "worst": "worst loss",
    }
    text = " ".join(words.get(word, word) for word in name.split("-"))
    return f"{100 * report['level']:.10g}% {text}" if name.endswith(("var", "es")) else text


def _risk(report: Report) -> str:
    return "centered " * bool(report["centered"]) + _measure(report, report["measure"])


def _portfolio(report: Report) -> list[Grid | str]:
    money = report["cash"] is None and are_amounts([*report["weights"].values()])
    held, lost = (",.2f", ",.2f") if money else (".2%", ".4%")
    header = ["Asset", "Amount" if money else "Weight", f"Part of {_risk(report)}"]
    extra = [["Cash", f"{report['cash']:.2%}"]] if report["cash"] else []
    parts: list[Grid | str] = []
    if report["shares"]:
        parts.append(_split(header, report, {"weights": held, "contributions": lost}, extra))
        effective = [indices["effective_number"] for indices in report["concentration"].values()]
        notes = ["Effective number of assets: {:.2f} by weight, {:.2f} by risk".format(*effective)]
    else:
        rows = [[name, format(weight, held)] for name, weight in report["weights"].items()]
        parts.append(_table(header[:2], rows + extra))
        notes = [
            f"{_risk(report)}: {report['risk']:.6g}. It is not homogeneous, so it has no shares."
        ]
    notes += ["The budgets are not met."] * (report["budgets_met"] is False)
    terms = "tracking", "yearly_volatility", "target_volatility", "proved", "periods_per_year"
    notes += terms_in_words(*map(report.get, terms))
    if report["views"] or report.get("rule", "").startswith("max-r"):
        mean, periods = report["expected_return"], report["periods_per_year"]
        notes.append(
            f"Mean return: {mean:.4%} a period"
            + (f", {mean * periods:.2%} a year" if periods else "")
        )
    notes += [f"Binding: {labels.listing(report['binding'])}"] * bool(report["binding"])
    parts.append("\n".join(notes))

    if factors := report.get("factors"):
        rest = factors["residual"] * (abs(factors["residual"]) > 1e-9 * abs(report["risk"])) + 0.0
        whole = {
            "exposures": {},
            "contributions": {"Residual": rest},
            "shares": {"Residual": rest / report["risk"]},
            "budgets": {},
        }
        part = factors | {key: (factors[key] or {}) | more for key, more in whole.items()}
        forms = {"exposures": ",.2f" if money else ".4f", "contributions": lost}
        parts.append(_split(["Factor", "Exposure", header[-1]], part, forms, []))
        parts += ["The factors' budgets are only approached."] * (factors["budgets_met"] is False)

    if "orders" in report:
        parts += _orders(report)
    elif "trades" in report:
        form = "+,.2f" if report["wealth"] != 1 else "+.2%"
        parts.append(
            _table(["Asset", "Trade"], [[x, format(y, form)] for x, y in report["trades"].items()])
        )

    laws = {"with views" if report["views"] else _model(report["fit"]): report["fitted"]}
    if report["filtered"] != report["fitted"]:
        laws.setdefault("filtered", report["filtered"])
    laws.setdefault("gaussian", report["gaussian"])
    laws = {name: law for name, law in laws.items() if law}
    by_law = [
        [
            _measure(report, x),
            *("" if math.isnan(law[x]) else format(law[x], lost) for law in laws.values()),
        ]
        for x in ("var", "es")
    ]
    span = "one period" if report["horizon"] == 1 else f"{report['horizon']} periods"
    span += ", in log returns" * report["log"]
    return [*parts, _table([f"Loss in {span}", *laws], by_law)]


def _split(header: list[str], part: Report, forms: dict[str, str], extra: list[list[str]]) -> Grid:
    """Risk by asset or by factor, with the budgets if they were missed."""
    missed = part["budgets_met"] is False
    forms = forms | {"shares": ".2%"} | ({"budgets": ".2%"} if missed else {})
    rows = [
        [x, *(format(part[key][x], form) if x in part[key] else "" for key, form in forms.items())]
        for x in part["shares"]
    ]
    totals = [
        "" if key == "exposures" else format(sum(part[key].values()), form)
        for key, form in forms.items()
    ]
    return _table([*header, "Risk share", *["Budget"] * missed], rows, [["Total", *totals], *extra])


def _frontier(report: Report) -> list[Grid | str]:
    """A row per portfolio, with its weights in words so that any number of assets fits."""
    rows = []
    for number, point in enumerate(report["frontier"]):
        held = sorted(point["weights"].items(), key=lambda pair: -abs(pair[1]))
        largest = labels.listing((f"{w:.1%} {name}" for name, w in held if abs(w) > 5e-4), most=3)
        rows.append(
            [str(number), f"{point['expected_return']:.4%}", f"{point['risk']:.4%}", largest]
        )
    return [_table(["Point", "Mean return", _risk(report), "Largest weights"], rows)]


def _fit(report: Report) -> list[Grid | str]:
    ranked = [
        [
            f"{'skewed ' * x['skew']}{x['family']}",
            *(f"{x[key]:.2f}" for key in ("loglik", "aic", "bic")),
        ]
        for x in report.get("families", [])
    ]
    rows = [
        [name, *(f"{x:.4g}" for x in row.values())] for name, row in report["parameters"].items()
    ]
    parameters = _table(["Asset", *next(iter(report["parameters"].values()))], rows)
    return [
        *[_table(["Family", "Log-likelihood", "AIC", "BIC"], ranked)] * bool(ranked),
        parameters,
    ]


def _backtest(report: Report) -> list[Grid | str]:
    tested, level = report["tested"], report["level"]
    ahead = report["horizon"] if "forecasts" in report else 1
    unit = "rows" if ahead == 1 else f"forecasts of {ahead} rows"
    heading = (
        f"Test  {report['model']}, {tested['n_rows']} {unit}, {tested['first']} to {tested['last']}"
    ) + ", in log returns" * report["log"]
    heading += "\n      of {held}, with a window of {window} and a step of {step}".format(**report)
    columns = report.get("performance") or {f"{100 * level:.10g}% VaR and ES": report["forecasts"]}
    is_annual = all(x.get("periods_per_year") != 1 for x in columns.values())
    relative = [
        figures_grid({report["held"]: figures}, level, f"Against {name}", is_annual)
        for name, figures in report.get("against", {}).items()
    ]
    notes = [*report["settings"][1:], *report.get("cautions", [])]
    if report.get("realized_risk"):
        ratio = sum(report["realized_risk"]["realized"].values())
        notes.append(f"The realized risk of {report['held']} was {ratio:.2f} times its forecasts.")
    notes += [
        f"{kind} given {count} times, first: {report['first_warnings'][kind]}"
        for kind, count in report["warnings"].items()
    ]
    return [
        f"{_data(report['data'])}\n{heading}{_mean(report)}",
        figures_grid(columns, level),
        *relative,
        "\n".join(notes),
    ]


def _orders(report: Report) -> list[Grid | str]:
    forms = {"present": "z,.2f", "target": "z,.2f", "price": ",.2f", "shares": "z,.10g"}
    forms |= {"trade": "z,.2f", "cost": ",.2f", "after": "z,.2f"}
    rows = [
        [name, *("" if math.isnan(x[key]) else format(x[key], form) for key, form in forms.items())]
        for name, x in report["orders"].items()
        if x["present"] or x["target"] or name == "(cash)"
    ]
    notes = report["order_notes"]
    if any(not math.isnan(x["price"]) for x in report["orders"].values()):
        notes = [f"Prices are the last up to {report['data']['last']}.", *notes]
    return [_table(["Asset", *map(str.capitalize, forms)], rows[:-1], rows[-1:]), *notes]


def _table(header: list[str], *sections: list[list[str]]) -> Grid:
    return Grid(
        header, [[row + [""] * (len(header) - len(row)) for row in rows] for rows in sections]
    )
