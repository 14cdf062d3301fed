"""Results that show as tables, in a terminal and in a notebook."""

from abc import ABC, abstractmethod
from html import escape

import pandas as pd


class Tabular(ABC):
    """It is made of tables and of lines of text."""

    _figures = "{:.6f}"

    @abstractmethod
    def _parts(self) -> list[pd.DataFrame | pd.Series | str]:
        """What is shown, in order. A Series has no heading."""

    def __repr__(self) -> str:
        form = self._figures.format
        return "\n".join(
            part if isinstance(part, str) else self._cells(part).to_string(float_format=form)
            for part in self._parts()
        ).strip("\n")

    def _repr_html_(self) -> str:
        form = self._figures.format
        return "".join(
            (f"<p>{escape(part)}</p>" if part else "")
            if isinstance(part, str)
            else pd.DataFrame(self._cells(part)).to_html(
                header=part.ndim == 2, float_format=form, max_rows=60
            )
            for part in self._parts()
        )

    def _cells(self, part: pd.DataFrame | pd.Series) -> pd.DataFrame | pd.Series:
        if isinstance(part, pd.DataFrame):
            return part
        return part.map(lambda x: f"{x:.8g}" if isinstance(x, float) else str(x))


def parts_of(result: Tabular) -> list[pd.DataFrame | pd.Series | str]:
    """For a result that shows another within itself."""
    return result._parts()
