"""A Delta table's size and rewrite time against deltalake: python3 benches/delta.py FOLDER.

FOLDER holds a folder of Snappy Parquet files for each table of TPC-H, and is only read. It needs
`pip install deltalake duckdb pyarrow`. Our times include starting the `scope` process; deltalake
runs inside this one. Copying the files and making the plan are not timed.
"""

import argparse
import os
import shutil
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import deltalake
import pyarrow as pa
from shell import literal, run
from speed import compact, files_in, make_delta_table

ROUNDS = 7
UNREAD = "commit => true, log_days => 30, tiers => 'STANDARD'"

# Given a folder with a fresh Delta table `t`, it rewrites that and gives the seconds.
Contender = Callable[[Path], float]


def ours(arguments: str) -> Contender:
    def rewrite(folder: Path) -> float:
        run(folder, "CREATE EXTERNAL TABLE t STORED AS DELTA LOCATION 't/'")
        (plan,) = run(folder, f"SELECT DISTINCT plan_id FROM scope_plan({arguments})").rows
        done = run(folder, f"SELECT action FROM scope_apply({literal(plan['plan_id'])})")
        assert all(row["action"] == "rewrite" for row in done.rows), done.rows
        return done.seconds

    return rewrite


def theirs(folder: Path) -> float:
    start = time.perf_counter()
    compact(folder / "t")
    return time.perf_counter() - start


def live(table: Path, column: str) -> int:
    return sum(pa.table(deltalake.DeltaTable(table).get_add_actions())[column].to_pylist())


def measure(source: Path, contender: Contender) -> tuple[float, int]:
    """The seconds that it takes, and the bytes of the live files afterwards."""
    with tempfile.TemporaryDirectory() as scratch:
        table = Path(scratch) / "t"
        shutil.copytree(source, table)
        make_delta_table(table)
        rows = live(table, "num_records")
        # Otherwise the copies would be written out during the timed part.
        os.sync()
        seconds = contender(table.parent)
        assert live(table, "num_records") == rows
        return seconds, live(table, "size_bytes")


def sizes(tables: list[Path]) -> None:
    reference = sum(measure(table, theirs)[1] for table in tables)
    size = sum(measure(table, ours(UNREAD))[1] for table in tables)
    print(
        f"All tables: {size / 1e6:.1f} MB against {reference / 1e6:.1f} MB, {size / reference:.3f}"
    )


def times(table: Path) -> None:
    contenders = [ours(f"{UNREAD}, force => true, codecs => 'zstd(3)'"), theirs]
    rounds = [[measure(table, each)[0] for each in contenders] for _ in range(ROUNDS)]
    own, other = (statistics.median(seconds) for seconds in zip(*rounds, strict=True))
    print(
        f"{table.name} in {len(files_in(table))} files, to zstd(3): {own:.2f} s against "
        f"{other:.2f} s, {own / other:.2f} (medians of {ROUNDS})"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", choices=["times", "sizes"])
    arguments = parser.parse_args()
    if arguments.only != "sizes":
        times(arguments.folder / "lineitem")
    if arguments.only != "times":
        sizes(sorted(arguments.folder.iterdir()))


if __name__ == "__main__":
    main()
