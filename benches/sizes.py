"""Sizes and CPU time against other writers: python3 benches/sizes.py PART FOLDER.

FOLDER holds a folder of Parquet files for each table, and is only read. It needs
`pip install duckdb numpy pyarrow`. Our plans are for unread files that stay on the hot tier.

reorder   what `reorder => true` makes of each table, as a share of PyArrow's zstd(3)
shuffled  the same after the rows of each file are shuffled, against the table as it is, tuned
compact   what `compact => true` makes of each table as it is and in row groups of 1,000 rows
cpu       `tuned` with all encodings against DuckDB's version 2 encodings, over all tables
"""

import argparse
import shutil
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import duckdb
import numpy as np
import pyarrow.parquet as pq
from shell import literal, run

TERMS = "log_days => 30, tiers => 'STANDARD'"
# Requests would keep a plan from tuning small files that it still reorders.
TUNED = "codecs => 'tuned', force => true"
DUCKDB_LEVELS = (3, 9, 19)
COMPUTE_PRICES = (0.0002, 0.00015, 0.0001, 0.00001)
MB = 1e6

Writer = Callable[[Path, Path], object]


@dataclass
class Result:
    size: int
    cpu_seconds: float
    predicted: int = 0

    def share(self, base: "Result") -> str:
        return f"{self.size / base.size:.3f}"

    def error(self) -> str:
        return f"{self.predicted / self.size - 1:+.1%}"


def files_in(folder: Path) -> list[Path]:
    return sorted(folder.rglob("*.parquet"))


def size_of(folder: Path) -> int:
    return sum(file.stat().st_size for file in files_in(folder))


def by_pyarrow(source: Path, to: Path) -> None:
    pq.write_table(pq.read_table(source), to, compression="zstd", compression_level=3)


def by_duckdb(level: int, version: str) -> Writer:
    options = f"COMPRESSION zstd, COMPRESSION_LEVEL {level}, PARQUET_VERSION {version}"
    return lambda source, to: duckdb.execute(
        f"COPY (FROM read_parquet({literal(source)})) TO {literal(to)} ({options})"
    )


def shuffle(source: Path, to: Path) -> None:
    rows = pq.read_table(source)
    pq.write_table(rows.take(np.random.default_rng(1).permutation(len(rows))), to)


def stream(source: Path, to: Path) -> None:
    pq.write_table(pq.read_table(source), to, row_group_size=1000)


def write_all(write: Writer, table: Path, to: Path) -> None:
    to.mkdir(parents=True)
    for file in files_in(table):
        write(file, to / file.name)


def theirs(write: Writer, tables: list[Path]) -> Result:
    with tempfile.TemporaryDirectory() as scratch:
        start = time.process_time()
        for table in tables:
            write_all(write, table, Path(scratch) / table.name)
        return Result(size_of(Path(scratch)), time.process_time() - start)


def ours(tables: list[Path], arguments: str = "", prepare: Writer = shutil.copyfile) -> Result:
    """The time is that of two whole processes: a first plan, and the apply with its publish."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for table in tables:
            write_all(prepare, table, folder / "data" / table.name)
            location = literal(f"data/{table.name}/")
            run(folder, f"CREATE EXTERNAL TABLE {table.name} STORED AS PARQUET LOCATION {location}")
        call = f"scope_plan({', '.join(filter(None, [TERMS, arguments]))})"
        plan = run(folder, f"SELECT plan_id, sum(bytes_after) AS size FROM {call} GROUP BY 1")
        apply = f"SELECT * FROM scope_apply({literal(plan.rows[0]['plan_id'])})"
        done = run(folder, f"{apply}; SELECT * FROM scope_publish(retain_hours => 0)")
        seconds = plan.cpu_seconds + done.cpu_seconds
        return Result(size_of(folder / "data"), seconds, int(plan.rows[0]["size"]))


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def reorder(tables: list[Path]) -> None:
    print_row("Table", "DuckDB v2", "Tuned", "Reordered", "Predicted", "CPU s")
    for table in tables:
        base, peer = theirs(by_pyarrow, [table]), theirs(by_duckdb(3, "v2"), [table])
        tuned, result = ours([table], TUNED), ours([table], "reorder => true")
        shares = (each.share(base) for each in (peer, tuned, result))
        print_row(table.name, *shares, result.error(), f"{result.cpu_seconds:.0f}")


def shuffled(tables: list[Path]) -> None:
    print_row("Table", "Shuffled and tuned", "Shuffled and reordered", "Predicted")
    for table in tables:
        base, tuned = ours([table]), ours([table], "", shuffle)
        result = ours([table], "reorder => true", shuffle)
        print_row(table.name, tuned.share(base), result.share(base), result.error())


def compact(tables: list[Path]) -> None:
    print_row("Table", "DuckDB v1", "As it is", "Predicted", "Streamed", "Joined", "Predicted")
    for table in tables:
        base, peer = theirs(by_pyarrow, [table]), theirs(by_duckdb(3, "v1"), [table])
        whole, streamed = ours([table], "compact => true"), ours([table], "", stream)
        joined = ours([table], "compact => true", stream)
        cells = [peer.share(base), whole.share(base), whole.error(), streamed.share(base)]
        print_row(table.name, *cells, joined.share(base), joined.error())


def cpu(tables: list[Path]) -> None:
    print_row("Writer", "MB", "CPU s", "Predicted")
    for level in DUCKDB_LEVELS:
        peer = theirs(by_duckdb(level, "v2"), tables)
        print_row(f"DuckDB, level {level}", f"{peer.size / MB:.1f}", f"{peer.cpu_seconds:.1f}", "")
    for price in COMPUTE_PRICES:
        terms = f"{TUNED}, encodings => 'all', compute_per_s => {price}"
        result = ours(tables, terms)
        figures = f"{result.size / MB:.1f}", f"{result.cpu_seconds:.1f}", result.error()
        print_row(f"compute_per_s => {price:f}", *figures)


def main() -> None:
    parts = {part.__name__: part for part in (reorder, shuffled, compact, cpu)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    tables = [table for table in sorted(arguments.folder.iterdir()) if files_in(table)]
    if not tables:
        parser.error("no folder in it holds a Parquet file")
    duckdb.execute("SET enable_progress_bar = false")
    parts[arguments.part](tables)


if __name__ == "__main__":
    main()
