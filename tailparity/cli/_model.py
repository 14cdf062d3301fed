"""From the options that name a model to its estimator."""

from typing import Any

from tailparity.cli import _means, _options
from tailparity.cli._entries import flag_of, number_or_text
from tailparity.cli._registered import Option, with_options


def estimator(options: _options.Model, missing: str = "raise") -> Any:
    """The model, not yet fitted. Holidays are left to the caller."""
    same = ("skew", "volatility", "correlation", "innovations", "half_life")
    given = {name: Option(flag_of(name), getattr(options, name)) for name in same}
    given |= {
        "method": Option("--two-step", options.two_step and "two-step"),
        "shrinkage": Option("--shrinkage", options.shrinkage and number_or_text(options.shrinkage)),
        "mean": Option("--mean", _means.given(options.mean)),
        "missing": Option("--missing em", missing == "em" and missing),
    }
    return with_options("model", options.model, given, {"holidays": "keep"})()
