"""The optimizers behind the rules. They work on a risk function and a feasible region.

Each module imports only those above it in this list:

- `answers`: what solvers return, the checks of it, and the errors for a riskless portfolio.
- `row_groups`, `spells`: for drawdowns, rows that share an excess, and the search for those rows.
- `program`, `kkt`, `interior`: a convex program, the linear system of a step, and the
  interior-point method.
- `feasibility`: linear programs that find conflicts among constraints, and projection.
- `newton`: risk budgeting without constraints, for a smooth risk.
- `minimize`: the choice of a solver, quadratic models, and the screening of scenarios.
- `selection`, `sizing`: searches over many solves, for the assets to hold and the amount to invest.
- `budgeting`, `least_squares`, `mean_risk`, `ratio`: the problems that the rules pose.
- `groups`: a search over many solves, for the assets' budgets that give groups theirs.
"""
