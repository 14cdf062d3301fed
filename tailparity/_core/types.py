"""Type aliases shared by every layer."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[np.float64]

# What users may pass
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
ByAsset: TypeAlias = ArrayLike | Mapping[Any, float] | pd.Series  # one number for each asset
Table: TypeAlias = ArrayLike | pd.DataFrame | pd.Series  # a row for each period
