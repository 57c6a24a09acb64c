"""Solves a multiple-choice knapsack with HiGHS, as a yardstick for the `optassign` benchmark.

Standard input has the capacities on its first line, then a line per choice: its item, its cost,
its size, and the capacities that the size counts towards. The output is one line: the seconds that
HiGHS took, its best cost and its lower bound.
"""

import argparse
import sys
import time
from collections.abc import Iterator
from typing import NamedTuple

import highspy


def read_model(lines: Iterator[str]) -> highspy.HighsLp:
    """Builds the integer program: a binary per choice, a row per capacity and a row per item."""
    limits = [float(limit) for limit in next(lines).split()]
    costs: list[float] = []
    starts = [0]
    rows: list[int] = []
    values: list[float] = []
    items = 0
    for line in lines:
        item, cost, size, *capacities = line.split()
        items = max(items, int(item) + 1)
        costs.append(float(cost))
        rows += [*map(int, capacities), len(limits) + int(item)]
        values += [float(size)] * len(capacities) + [1.0]
        starts.append(len(rows))

    model = highspy.HighsLp()
    model.num_col_ = len(costs)
    model.num_row_ = len(limits) + items
    model.col_cost_ = costs
    model.col_lower_ = [0.0] * len(costs)
    model.col_upper_ = [1.0] * len(costs)
    model.integrality_ = [highspy.HighsVarType.kInteger] * len(costs)
    model.row_lower_ = [-highspy.kHighsInf] * len(limits) + [1.0] * items
    model.row_upper_ = limits + [1.0] * items
    model.a_matrix_.start_ = starts
    model.a_matrix_.index_ = rows
    model.a_matrix_.value_ = values
    return model


class Run(NamedTuple):
    """One solve, timed without reading the input or building the model."""

    seconds: float
    cost: float
    bound: float


def solve(model: highspy.HighsLp, presolve: str, gap: float, seconds: float) -> Run:
    """Runs until the gap is proven or the time is up."""
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("presolve", presolve)
    solver.setOptionValue("mip_rel_gap", gap)
    solver.setOptionValue("time_limit", seconds)
    solver.passModel(model)
    start = time.perf_counter()
    solver.run()
    elapsed = time.perf_counter() - start
    info = solver.getInfo()
    return Run(elapsed, info.objective_function_value, info.mip_dual_bound)


def main() -> None:
    """Reports the better of two runs, since presolve helps some models and slows others."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gap", type=float, default=1e-4)
    parser.add_argument("--seconds", type=float, default=30.0)
    arguments = parser.parse_args()

    model = read_model(iter(sys.stdin))
    runs = [solve(model, presolve, arguments.gap, arguments.seconds) for presolve in ("on", "off")]
    finished = [run for run in runs if run.seconds < arguments.seconds]
    closest = min(runs, key=lambda run: run.cost - run.bound)
    print(*min(finished, default=closest))


if __name__ == "__main__":
    main()
