import numpy as np
import pytest
from scipy import stats

import tailparity as tp

P = np.array([0.1, 0, 0.6, 0.3])


def test_the_definitions():
    assert tp.concentration(
        dict(zip("abcd", [10, 0, -60, 30], strict=True)), order=3
    ).to_dict() == (
        pytest.approx(
            {
                "herfindahl": 0.46,
                "entropy": stats.entropy(P),
                "hannah_kay": np.sqrt(0.244),
                "gini": np.abs(np.subtract.outer(P, P)).sum() / 8,
                "effective_number": 1 / 0.46,
                "holdings": 3,
            }
        )
    )


def test_hannah_kay_is_continuous_at_order_one():
    at, near = (tp.concentration(P, order=order)["hannah_kay"] for order in (1, 1 + 1e-7))
    assert at == pytest.approx(near)


def test_normalized_indices_run_from_zero_to_one():
    names = ["herfindahl", "gini", "entropy"]
    assert tp.concentration([1] * 5, normalized=True)[names].tolist() == pytest.approx([0, 0, 1])
    assert tp.concentration([0, 1, 0], normalized=True)[names].tolist() == pytest.approx([1, 1, 0])


@pytest.mark.parametrize("values", [[0, 0], [1, np.nan], [[1, 2]], []])
def test_bad_values(values):
    with pytest.raises(tp.InputError, match="one finite number for each asset"):
        tp.concentration(values)
