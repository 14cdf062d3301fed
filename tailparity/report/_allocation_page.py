"""An allocation for a reader who has not seen the code: in percent, or in money."""

from tailparity._core import labels
from tailparity.allocation import Allocation, are_amounts, remarks_on
from tailparity.report._page import Grid


def allocation_parts(allocation: Allocation) -> list[Grid | str]:
    """The table, the risk in a sentence, and how the mandate came out."""
    is_money = are_amounts(allocation.weights)
    held, lost = (",.2f", ",.2f") if is_money else (".2%", ".4%")
    columns = {
        "Amount" if is_money else "Weight": (allocation.weights, held),
        "Part of the risk": (allocation.contributions, lost),
        "Risk share": (allocation.shares, ".2%"),
    }
    if allocation.budgets is not None and not allocation.budgets_met:
        columns["Budget"] = allocation.budgets, ".2%"
    rows = [
        [labels.show(name), *(format(values.iloc[k], form) for values, form in columns.values())]
        for k, name in enumerate(allocation.weights.index)
    ]
    totals = [["Total", *(format(values.sum(), form) for values, form in columns.values())]]
    if allocation.cash and not is_money:
        totals.append(["Cash", format(allocation.cash, held), *[""] * (len(columns) - 1)])
    risk = f"The {allocation.measure} of one period is {allocation.risk:{lost}}."
    return [risk, Grid(["Asset", *columns], [rows, totals]), *remarks_on(allocation)]
