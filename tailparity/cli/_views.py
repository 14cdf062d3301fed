"""From the options that state views to the law that has them."""

import tailparity as tp
from tailparity.cli import _mandate, _options
from tailparity.cli._entries import refuse_stray
from tailparity.distributions import JointLaw


def are_given(options: _options.Views) -> bool:
    """Whether they change the law."""
    return bool(options.view or options.market)


def with_views(
    law: JointLaw, options: _options.Views, periods: float | None, risk_free: float
) -> JointLaw:
    """The market's means come first, and the views then move them."""
    if not options.view:
        refuse_stray({"entropy_pooling": options.entropy_pooling}, "a --view")
    if options.market:
        weights = _mandate.portfolio(",".join(options.market), "--market", law.assets)
        aversion = {} if options.risk_aversion is None else {"risk_aversion": options.risk_aversion}
        means = tp.implied_returns(law, weights / weights.sum(), risk_free=risk_free, **aversion)
        law = law.with_mean(means)
    else:
        refuse_stray({"risk_aversion": options.risk_aversion}, "--market")
    if not options.view:
        return law
    if options.entropy_pooling and isinstance(law, tp.MGHyp | tp.IndependentComponents):
        raise tp.InputError("--entropy-pooling needs --model filtered, empirical or gaussian.")
    method = tp.entropy_pooling if options.entropy_pooling else tp.black_litterman
    try:
        return method(law, options.view, periods_per_year=periods)
    except tp.InputError as error:
        raise tp.InputError(
            str(error).replace("Use entropy_pooling", "Use --entropy-pooling")
        ) from None


def in_words(options: _options.Views) -> list[str]:
    """For the report."""
    method = "entropy pooling" if options.entropy_pooling else "Black and Litterman"
    lines = [f"means implied by {','.join(options.market)}"] if options.market else []
    return lines + ([f"{'; '.join(options.view)} (by {method})"] if options.view else [])
