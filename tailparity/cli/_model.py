"""From the options that name a model to its estimator."""

from typing import Any

import tailparity as tp
from tailparity._core import checks
from tailparity.cli import _options
from tailparity.cli._entries import number_or_text, refuse_stray
from tailparity.estimators._fitting.families import MODELS
from tailparity.estimators.components._ica import SOURCES

_NAMES = [
    *MODELS,
    "empirical",
    "comfort",
    *(f"comfort-{family}" for family in MODELS),
    "ica",
    *(f"ica-{source}" for source in SOURCES),
]


def _weighting(options: _options.Model) -> dict[str, Any]:
    shrinkage = number_or_text(options.shrinkage) if options.shrinkage else None
    return {"shrinkage": shrinkage, "half_life": options.half_life}


def estimator(options: _options.Model, missing: str = "raise") -> Any:
    """The model, not yet fitted. Holidays are left to the caller."""
    name = checks.choice(options.model, _NAMES, "model", {"mixedts": "ica", "garch": "comfort"})
    kind, _, family = name.partition("-")
    if missing == "em" and name not in MODELS:
        raise tp.InputError(
            "--missing em needs a family such as nig as --model. Or use --missing drop."
        )
    gaps: dict[str, Any] = {"missing": "em"} if missing == "em" else {}
    dynamics = {x: getattr(options, x) for x in ("volatility", "correlation", "innovations")}
    if kind == "comfort":
        given: dict[str, Any] = {x: value for x, value in dynamics.items() if value}
        given["method"] = "two-step" if options.two_step else "joint"
        return tp.ComfortEstimator(
            family or "nig", options.skew, holidays="keep", **given, **_weighting(options)
        )
    stray = {**dynamics, "two_step": options.two_step}
    refuse_stray(stray, f"--model comfort{f'-{name}' * (name in MODELS)}")
    if kind in ("ica", "empirical"):
        refuse_stray({"shrinkage": options.shrinkage}, "a family or comfort as --model")
    if kind == "ica":
        source = family or "mixedts"
        skew = options.skew or source == "mixedts"
        return tp.ICAEstimator(source, skew=skew, half_life=options.half_life, holidays="keep")
    if kind not in ("gaussian", "empirical"):
        return tp.MGHypEstimator(kind, options.skew, holidays="keep", **_weighting(options) | gaps)
    if options.skew:
        raise tp.InputError(f"The {kind} model fits no skew. Drop --skew, or use --model nig.")
    if kind == "empirical":
        return tp.EmpiricalEstimator(half_life=options.half_life)
    return tp.GaussianEstimator(**_weighting(options) | gaps)
