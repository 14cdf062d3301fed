"""What must hold for any parameters and any file. The examples are the same in every run."""

import gzip
import hashlib
import io
import json
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tailparity as tp

pytestmark = pytest.mark.filterwarnings("ignore::tailparity.TailparityWarning")


def powers(least, most):
    return st.floats(least, most).map(lambda x: 10.0**x)


def signed(least, most):
    return st.just(0.0) | powers(least, most) | powers(least, most).map(lambda x: -x)


SEEDS = st.integers(0, 2**31)
MIXINGS = (
    st.tuples(st.floats(-50, 50), powers(-4, 4), powers(-4, 4))
    | st.tuples(powers(-0.7, 3), st.just(0), powers(-3, 3))
    | st.tuples(powers(-0.7, 3).map(lambda x: -x), powers(-3, 3), st.just(0))
)
UNIVARIATE = {
    "gig": MIXINGS.map(lambda x: tp.GIG(*x)),
    "ghyp": st.builds(
        lambda mixing, scale, skew: tp.GHyp(*mixing, 0, scale, skew * scale),
        MIXINGS,
        powers(-6, 3),
        signed(-3, 1),
    ),
    "mixedts": st.builds(
        lambda unit, drift, a, alpha, up, down: tp.MixedTS(
            0, drift * unit, unit, a, alpha, up / unit, down / unit
        ),
        powers(-4, 2),
        signed(-3, 0.5),
        powers(-0.7, 3),
        st.sampled_from([0, 1, 2]) | st.floats(0, 2),
        powers(-1.5, 2),
        powers(-1.5, 2),
    ),
}
MEASURES = st.sampled_from(
    [
        tp.Volatility(),
        tp.MeanAbsoluteDeviation(),
        tp.StandardDeviationRisk(2),
        tp.ValueAtRisk(0.99),
        tp.ExpectedShortfall(0.9),
        tp.ExpectedShortfall(0.975, centered=True),
        tp.TrimmedES(0.9, 0.99),
        tp.ModifiedVaR(0.95),
        tp.ModifiedES(0.95),
    ]
)


@st.composite
def joint_laws(draw):
    generator = np.random.default_rng(draw(SEEDS))
    n = draw(st.integers(1, 4))
    names = draw(
        st.lists(st.text(max_size=3) | st.integers(0, 9), min_size=n, max_size=n, unique=True)
    )
    root = generator.normal(0.5, 1, (n, n + 1)) * draw(powers(-4, 2))
    mu, gamma = 0.05 * generator.normal(size=(2, n + 1)) @ root.T
    sources = [tp.MixedTS(0, -0.1, 0.7, 2, 1.2, 2, 1), tp.GHyp(-0.5, 1, 1, 0, 1, -0.2)] * 3
    return draw(
        st.sampled_from(
            [
                tp.Gaussian(mu, root @ root.T, assets=names),
                tp.MGHyp(
                    *draw(st.tuples(st.floats(-5, 5), powers(-1, 1), powers(-1, 1))),
                    mu,
                    root @ root.T,
                    gamma,
                    assets=names,
                ),
                tp.IndependentComponents(pd.DataFrame(root, names), sources[: n + 1], mu),
                tp.Empirical(generator.standard_t(4, (200, n + 1)) @ root.T, assets=names),
            ]
        )
    )


@pytest.mark.parametrize("kind", UNIVARIATE)
@given(st.data(), powers(-9, -0.31))
def test_quantiles_invert_both_tails(kind, data, p):
    law = data.draw(UNIVARIATE[kind])
    low, high = law.ppf([p, 1 - p])
    assert low <= high
    near = np.array([-1, 1]) * 1e-90  # a pole of MixedTS can hold mass nearer than this
    for q, (least, most) in ((p, law.cdf(low + near)), (1 - (1 - p), law.sf(high - near))):
        assert least * (1 - 1e-6) <= q <= most * (1 + 1e-6)


@given(joint_laws(), MEASURES, powers(-6, 9), SEEDS)
def test_risk_is_homogeneous_and_is_the_sum_of_its_parts(law, measure, size, seed):
    weights = np.random.default_rng(seed).normal(0.5, 1, len(law.assets))
    one, scaled = (tp.risk_contributions(law, x * weights, measure) for x in (1, size))
    gross = one.contributions.abs().sum()
    assert_allclose(scaled.contributions / size, one.contributions, atol=1e-8 * gross)
    assert one.contributions.sum() == pytest.approx(one.risk, abs=1e-8 * gross)


@pytest.mark.parametrize(
    "model",
    [
        tp.EmpiricalEstimator(),
        tp.GaussianEstimator(shrinkage="ledoit-wolf"),
        tp.MGHypEstimator("gh", True),
        tp.ComfortEstimator("t", False, "gjr"),
        tp.ICAEstimator("nig"),
    ],
    ids=lambda model: type(model).__name__,
)
@settings(max_examples=6)
@given(st.permutations(range(20)), st.permutations(range(3)), powers(-4, 3))
def test_units_and_column_order_change_no_weight(stocks, model, picked, order, unit):
    returns, measure = stocks.iloc[:, picked[:3]], tp.ExpectedShortfall(0.95)
    one, other = (
        tp.risk_budgeting(model.fit(x).distribution_, measure)
        for x in (returns, unit * returns.iloc[:, order])
    )
    assert_allclose(other.weights[returns.columns], one.weights, atol=1e-6)
    assert other.risk == pytest.approx(unit * one.risk, rel=1e-6)


@given(joint_laws() | st.one_of(*UNIVARIATE.values()))
def test_a_saved_law_returns_exactly(tmp_path, law):
    tp.save(law, tmp_path / "law.json")
    assert tp.load(tmp_path / "law.json") == law


CELLS = st.sampled_from(
    """
    2024-01-02 2024-01-03 2024-13-45 03/02/2025 13/02/2025 202401 202402 45302 45303 0001-01-01
    9999-12-31 2024-01-02T25:00 2024Q1 Jan-24 1 2 0 -1 0.5 1e400 1e-400 1,5 "1,000.5" 5% (3) NA .
    date Ticker Close Adj.Close Volume A B " - e ٣ ² 99999999999999999999 # sep=;
    """.split()  # noqa: SIM905
    + [""] * 3
)
PRICES = pd.DataFrame(
    {"A": [10, 11, 10.5, 12], "B": [5, 5.1, 5.3, 5.2]}, pd.date_range("2024-01-12", periods=4)
)


@st.composite
def tables(draw):
    """A sound table with a few cells replaced, or one of random cells."""
    rows = [line.split(",") for line in PRICES.to_csv().split()]
    for row, column, cell in draw(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 3), CELLS))):
        rows[row][column : column + 1] = [cell]
    rows = draw(st.just(rows) | st.lists(st.lists(CELLS, max_size=4), max_size=6))
    return "\n".join(map(draw(st.sampled_from(",;\t ")).join, rows)).encode()


@st.composite
def damaged(draw):
    """A sound file of any format, with a few bytes replaced."""
    method = draw(st.sampled_from(["to_csv", "to_excel", "to_parquet"]))
    getattr(PRICES, method)(buffer := io.BytesIO())
    content = bytearray(draw(st.sampled_from([bytes, gzip.compress]))(buffer.getvalue()))
    for place, byte in draw(
        st.lists(st.tuples(st.floats(0, 0.999), st.integers(0, 255)), max_size=3)
    ):
        content[int(place * len(content))] = byte
    return bytes(content)


@pytest.mark.parametrize(
    "contents", [tables(), damaged(), st.binary()], ids=["cells", "bytes", "any"]
)
@given(st.data(), st.sampled_from(["auto", "prices", "returns", "log-returns"]))
def test_any_file_is_read_or_refused(tmp_path, contents, data, kind):
    (tmp_path / "file").write_bytes(data.draw(contents))
    with suppress(tp.InputError):
        returns = tp.read_returns(tmp_path / "file", kind=kind)
        assert returns.index.is_monotonic_increasing
        assert not ((returns < -1) | np.isinf(returns)).any(axis=None)


JSON = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.sampled_from(["GIG", "Index", "a"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.just("class"), inner),
    max_leaves=4,
)


@given(st.sampled_from(sorted(Path(__file__).parent.glob("io/format-1/*.json"))), st.data(), JSON)
def test_any_saved_file_is_loaded_or_refused(tmp_path, path, data, value):
    """The checksum is made to fit, or it would refuse them all."""
    document = holder = json.loads(path.read_text())
    key = "law"
    while isinstance(holder[key], dict | list) and holder[key] and data.draw(st.integers(0, 5)):
        holder = holder[key]
        key = data.draw(
            st.sampled_from([*holder] if isinstance(holder, dict) else range(len(holder)))
        )
    holder[key] = value
    document["sha256"] = hashlib.sha256(
        json.dumps(document["law"], sort_keys=True).encode()
    ).hexdigest()
    (tmp_path / "law.json").write_text(json.dumps(document))
    with suppress(tp.InputError):
        assert type(tp.load(tmp_path / "law.json")).__module__.startswith("tailparity")
