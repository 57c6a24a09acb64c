"""Speed against DuckDB and deltalake: python3 benches/speed.py FOLDER.

FOLDER holds the Snappy Parquet files of TPC-H's `lineitem`, and is only read. It needs
`pip install duckdb deltalake pyarrow`. Our times include starting the `scope` process; the others
run inside this one, already loaded. Copying the files and making the plan are not timed.
"""

import argparse
import math
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import deltalake
import duckdb
import pyarrow.parquet as pq
from shell import literal, run

ROUNDS = 3
CREATE = "CREATE EXTERNAL TABLE lineitem STORED AS PARQUET LOCATION 'lineitem/'"
# DuckDB's names for the types of `lineitem`, and how Arrow's names for them start.
ARROW_TYPES = {
    "BIGINT": "Int64",
    "INTEGER": "Int32",
    "DECIMAL": "Decimal",
    "DOUBLE": "Float64",
    "DATE": "Date32",
    "VARCHAR": "Utf8",
}

Values = dict[str, float]


@dataclass(order=True)
class Clock:
    seconds: float = math.inf
    cpu_seconds: float = math.inf

    @contextmanager
    def running(self) -> Iterator[None]:
        """Keeps the fastest of the times that it is used."""
        start, cpu_start = time.perf_counter(), sum(os.times()[:4])
        yield
        seconds = time.perf_counter() - start
        if seconds < self.seconds:
            self.seconds, self.cpu_seconds = seconds, sum(os.times()[:4]) - cpu_start

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s ({self.cpu_seconds:.2f})"


# Given a folder with a fresh copy of the files in `lineitem/`, it gives what all must agree on.
Contender = Callable[[Path, Clock], Values]


def files_in(folder: Path) -> list[Path]:
    return sorted(folder.rglob("*.parquet"))


def rows_in_zstd(files: list[Path]) -> Values:
    footers = [pq.read_metadata(file) for file in files]
    in_zstd = [each for each in footers if each.row_group(0).column(0).compression == "ZSTD"]
    return {"rows": sum(each.num_rows for each in in_zstd)}


def scope_rewrite(folder: Path, clock: Clock) -> Values:
    run(folder, CREATE)
    plan = run(
        folder, "SELECT DISTINCT plan_id FROM scope_plan(force => true, codecs => 'zstd(3)')"
    )
    with clock.running():
        done = run(folder, f"SELECT * FROM scope_apply({literal(plan.rows[0]['plan_id'])})")
    rewritten = sum(int(row["files"]) for row in done.rows if row["action"] == "rewrite")
    assert rewritten == len(files_in(folder / "lineitem")), done.rows
    return {"rows": int(run(folder, "SELECT count(*) AS n FROM lineitem").rows[0]["n"])}


def make_delta_table(table: Path) -> None:
    files = files_in(table)
    # Compaction skips a file that it cannot pair with another, so a lone one gets an empty mate.
    if len(files) == 1:
        pq.write_table(pq.read_schema(files[0]).empty_table(), table / "empty.parquet")
    deltalake.convert_to_deltalake(table)


def compact(table: Path) -> None:
    sizes = [file.stat().st_size for file in files_in(table)]
    # One output for each core, unless that would leave some file without a mate.
    cores = os.cpu_count() or 1
    target = sum(sizes) // cores + 2 * max(sizes) if len(sizes) >= 8 * cores else 2 * sum(sizes)
    zstd = deltalake.WriterProperties(compression="ZSTD", compression_level=3)
    deltalake.DeltaTable(table).optimize.compact(target_size=target, writer_properties=zstd)


def deltalake_rewrite(folder: Path, clock: Clock) -> Values:
    table = folder / "lineitem"
    make_delta_table(table)
    with clock.running():
        compact(table)
    return rows_in_zstd(files_in(table))


def connect(folder: Path) -> duckdb.DuckDBPyConnection:
    database = duckdb.connect()
    database.execute("SET enable_progress_bar = false")
    files = literal(folder / "lineitem/*.parquet")
    database.execute(f"CREATE VIEW lineitem AS FROM read_parquet({files})")
    return database


def duckdb_rewrite(folder: Path, clock: Clock) -> Values:
    options = "FORMAT parquet, COMPRESSION zstd, COMPRESSION_LEVEL 3, PER_THREAD_OUTPUT"
    with connect(folder) as database, clock.running():
        database.execute(f"COPY lineitem TO {literal(folder / 'out')} ({options})")
    return rows_in_zstd(files_in(folder / "out"))


def entropy_sql(source: str, columns: list[str]) -> str:
    """Groups by the native value, and prints only the distinct ones."""
    values = " UNION ALL ".join(f"SELECT {column} AS v FROM {source}" for column in columns)
    # With p = n / N, this form of -sum(len * p * log2(p)) needs one pass and no window.
    return f"""SELECT (log2(sum(n)) * sum(len * n) - sum(len * n * log2(n))) / sum(n)
        FROM (SELECT strlen(CAST(v AS VARCHAR)) AS len, count(*) AS n
              FROM ({values}) WHERE v IS NOT NULL GROUP BY v)"""


def entropies(database: duckdb.DuckDBPyConnection, queries: dict[str, str]) -> Values:
    """One statement, so that DuckDB is free to run the queries side by side."""
    parts = (f"SELECT {literal(name)}, ({query})" for name, query in queries.items())
    return dict(database.execute(" UNION ALL ".join(parts)).fetchall())


def column_names(folder: Path) -> list[str]:
    return list(pq.read_schema(files_in(folder / "lineitem")[0]).names)


def scope_columns(folder: Path, clock: Clock) -> Values:
    run(folder, CREATE)
    calls = ", ".join(f"weighted_entropy({name}) AS {name}" for name in column_names(folder))
    with clock.running():
        (row,) = run(folder, f"SELECT {calls} FROM lineitem").rows
    return {name: float(value) for name, value in row.items()}


def duckdb_columns(folder: Path, clock: Clock) -> Values:
    queries = {name: entropy_sql("lineitem", [name]) for name in column_names(folder)}
    with connect(folder) as database, clock.running():
        return entropies(database, queries)


def scope_features(folder: Path, clock: Clock) -> Values:
    run(folder, CREATE)
    with clock.running():
        rows = run(folder, "SELECT * FROM scope_features('lineitem')").rows
    return {
        f"{row['file']} {kind}": float(row["entropy"])
        for row in rows
        for kind in ARROW_TYPES.values()
        if row["data_type"].startswith(kind)
    }


def duckdb_features(folder: Path, clock: Clock) -> Values:
    with connect(folder) as database:
        pools: dict[str, list[str]] = {}
        for name, kind, *_ in database.execute("DESCRIBE lineitem").fetchall():
            pools.setdefault(ARROW_TYPES[kind.split("(")[0]], []).append(name)
        values: Values = {}
        with clock.running():
            for file in files_in(folder / "lineitem"):
                source = f"read_parquet({literal(file)})"
                queries = {f"{file.name} {k}": entropy_sql(source, v) for k, v in pools.items()}
                values |= entropies(database, queries)
    return values


def compare(files: list[Path], work: str, target: float, contenders: dict[str, Contender]) -> None:
    """Prints one row. The first contender is ours. They take turns, so that noise hits all."""
    clocks = {name: Clock() for name in contenders}
    expected: Values = {}
    for _ in range(ROUNDS):
        for name, contender in contenders.items():
            with tempfile.TemporaryDirectory() as temporary:
                table = Path(temporary) / "lineitem"
                table.mkdir()
                for index, file in enumerate(files):
                    shutil.copyfile(file, table / f"{index:05}.parquet")
                # Otherwise the copies would be written out during the timed part.
                os.sync()
                values = contender(table.parent, clocks[name])
            expected = expected or values
            assert values and values.keys() == expected.keys(), (name, values, expected)
            for key, value in values.items():
                agrees = math.isclose(value, expected[key], rel_tol=1e-8, abs_tol=1e-9)
                assert agrees, (name, key, value, expected[key])
    (_, ours), *others = clocks.items()
    against = ", ".join(f"{name} {clock}" for name, clock in others)
    ratio = ours.seconds / min(clock.seconds for _, clock in others)
    print(f"| {work} | {ours} | {against} | {ratio:.2f} | {target} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    files = files_in(parser.parse_args().folder)
    if not files:
        parser.error("the folder holds no Parquet file")
    size = sum(file.stat().st_size for file in files)
    print(
        f"Files: {len(files)}, {size / 1e6:.0f} MB. Cores: {os.cpu_count()}. "
        f"DuckDB {duckdb.__version__}, deltalake {deltalake.__version__}. "
        f"Best of {ROUNDS}, with CPU seconds in brackets.\n"
    )
    print("| Work | Ours | Against | Ratio | Target |")
    print("|" + " --- |" * 5)
    rewriters = {"scope": scope_rewrite, "deltalake": deltalake_rewrite, "DuckDB": duckdb_rewrite}
    compare(files, "Rewrite to zstd(3), verified", 0.6, dict(rewriters))
    by_column: dict[str, Contender] = {"scope": scope_columns, "DuckDB": duckdb_columns}
    compare(files, "`weighted_entropy` of each column", 0.5, by_column)
    by_file: dict[str, Contender] = {"scope": scope_features, "DuckDB": duckdb_features}
    compare(files, "`scope_features`, by file and type", 0.5, by_file)


if __name__ == "__main__":
    main()
