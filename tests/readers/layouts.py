"""Checks that readers get the right values from files in new layouts.

    python tests/readers/layouts.py [READER...]

`scope optimize` joins the row groups of generated files, and reorders their rows. A reader must get
each column right that it gets right when PyArrow writes the same rows in the same order. READER is
as for matrix.py, and SCOPE_BIN names the program.
"""

import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import cases
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import releases
from digests import digest
from tables import Pair, optimize
from worker import Failure, Worker

STREAMED = cases.Paging("streamed", (6_000,), ((1_000, 1_600),), {})
# More than a page of a new layout holds.
LONG_ROWS = 300_000
FREE = ["--set", "force=true", "--set", "codecs=tuned", "--set", "compute_per_s=0"]


class Case(NamedTuple):
    pair: Pair
    truth: dict[str, str]


def all_types() -> pa.Table:
    """The common types in each shape, with rows that repeat, so that an order can gain."""
    table = cases.table_of(cases.FAMILIES[0], STREAMED)
    # Plain lists of fixed-size values are written only for named readers.
    is_fixed = (pa.types.is_fixed_size_binary, pa.types.is_decimal)
    lists = (field for field in table.schema if pa.types.is_list(field.type))
    fixed = [f.name for f in lists if any(test(f.type.value_type) for test in is_fixed)]
    picks = np.random.default_rng(1).integers(0, 300, len(table)) * 20
    return table.drop_columns(fixed).take(picks).add_column(0, "kind", pa.array(picks))


def long_pages() -> pa.Table:
    """Enough rows for the largest pages, and texts for a dictionary of over 4 MiB."""
    random = np.random.default_rng(2)
    kinds = random.integers(0, 60_000, LONG_ROWS)
    texts = pa.array([f"{kind * 2654435761:x} {'and more ' * 9}" for kind in range(60_000)])
    return pa.table(
        {
            "kind": kinds,
            "text": texts.take(pa.array(kinds, mask=kinds % 50 == 0)),
            "amount": (kinds % 700) / 4,
            "flag": kinds % 3 == 0,
        }
    )


def lay_out(name: str, table: pa.Table, setting: str, home: Path) -> Case:
    """Rewrites `table`, whose rows are alike if their `kind` is, and writes the file to compare."""
    name = f"{name}-{setting}"
    pair = Pair(name, home / f"{name}.parquet", home / name / "0.parquet")
    pq.write_table(table, pair.before, row_group_size=len(table) // 12)
    if reason := optimize(pair, home / "lakes" / name, [*FREE, "--set", f"{setting}=true"]):
        raise SystemExit(f"{name}: {reason}")
    kinds, new_kinds = table["kind"].to_numpy(), pq.read_table(pair.after)["kind"].to_numpy()
    is_reordered = not np.array_equal(kinds, new_kinds)
    if pq.read_metadata(pair.after).num_row_groups > 1 or is_reordered != (setting == "reorder"):
        raise SystemExit(f"{name}: the file did not get the new layout")
    order = np.empty_like(kinds)
    order[np.argsort(new_kinds, kind="stable")] = np.argsort(kinds, kind="stable")
    rows = table.take(order)
    pq.write_table(rows, pair.before, row_group_size=len(table) // 12)
    return Case(pair, {column: digest(rows[column]).portable for column in rows.column_names})


def try_reader(release: releases.Release, all_cases: list[Case]) -> bool:
    compared, wrong = 0, []
    with Worker(release) as worker:
        for pair, truth in all_cases:
            before, after = worker.read(pair.before), worker.read(pair.after)
            if isinstance(before, Failure):
                print(f"  {release}: PyArrow's {pair.name} is unreadable: {' '.join(before)}")
                continue
            if isinstance(after, Failure):
                wrong.append(f"{pair.name} ({' '.join(after)})")
                continue
            right = [name for name in before if before[name].portable == truth.get(name)]
            compared += len(right)
            wrong += [f"{name} of {pair.name}" for name in right if after.get(name) != before[name]]
    print(
        f"{release}: {compared} columns compared, wrong: {', '.join(wrong) or 'none'}", flush=True
    )
    return compared > 0 and not wrong


def main(readers: list[str]) -> bool:
    with tempfile.TemporaryDirectory() as home:
        all_cases = [
            lay_out(make.__name__, make(), setting, Path(home))
            for make in (all_types, long_pages)
            for setting in ("compact", "reorder")
        ]
        verdicts = [try_reader(release, all_cases) for release in releases.choose(readers)]
    return all(verdicts)


if __name__ == "__main__":
    sys.exit(0 if main(sys.argv[1:]) else 1)
