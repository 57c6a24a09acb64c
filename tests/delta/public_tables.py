"""Checks that deltalake, DuckDB and Polars read the same from Delta tables after a rewrite.

    python tests/delta/public_tables.py [TABLE...]

The tables are copies of those in table-formats/delta of SCOPE_TEST_DATA, which other engines wrote.
Whatever a reader could read before, it must read the same: at every old version, at the new one, in
the change feed, after a checkpoint and a vacuum by deltalake, and after a rollback.
"""

import functools
import glob
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import deltalake
import duckdb
import duckdb_extension_delta
import polars
import pyarrow as pa
from places import Place, query

# The tables that may not be rewritten, and a part of the reason.
REFUSED = {"table_with_liquid_clustering": "row tracking"}
# Each is tried on a fresh copy.
CHANGES = [("codecs=tuned",), ("codecs=gzip(6)", "compact=true", "reorder=true", "gamma=0")]

Rows = list[str]
Reader = Callable[[Place, int], pa.Table]


@functools.cache
def connect() -> duckdb.DuckDBPyConnection:
    bundle = duckdb_extension_delta.__path__[0]
    (library,) = glob.glob(f"{bundle}/**/*.duckdb_extension", recursive=True)
    database = duckdb.connect(config={"autoinstall_known_extensions": False})
    database.load_extension(library)
    return database


def by_deltalake(place: Place, version: int) -> pa.Table:
    return query(deltalake.DeltaTable(place.url, version=version))


def by_duckdb(place: Place, version: int) -> pa.Table:
    scan = connect().execute(f"FROM delta_scan(?, version = {version})", [place.url])
    return scan.to_arrow_table()


def by_polars(place: Place, version: int) -> pa.Table:
    return polars.scan_delta(place.url, version=version).collect().to_arrow()


def change_feed(place: Place, version: int) -> pa.Table:
    changes = place.table().load_cdf(starting_version=0, ending_version=version)
    return pa.table(changes.read_all())


READERS: list[Reader] = [by_deltalake, by_duckdb, by_polars]


def rows_of(table: pa.Table) -> Rows:
    return sorted(map(repr, table.to_pylist()))


def attempt(read: Reader, place: Place, version: int) -> Rows | None:
    try:
        return rows_of(read(place, version))
    except (deltalake.exceptions.DeltaError, duckdb.Error, polars.exceptions.PolarsError, OSError):
        return None


def expect(read: Reader, place: Place, version: int, rows: Rows, when: str) -> None:
    found = rows_of(read(place, version))
    assert found == rows, f"{read.__name__} reads version {version} differently {when}"


def copy(source: Path, home: Path) -> Place:
    place = Place.on_disk(home)
    shutil.copytree(source, place.url, copy_function=shutil.copyfile)
    for folder, _, _ in os.walk(place.url):
        os.chmod(folder, 0o755)
    return place


def last_version(place: Place) -> int:
    return max(int(file.name[:20]) for file in Path(place.url).glob("_delta_log/*[0-9].json"))


def statistics(place: Place) -> set[str]:
    """The statistics of the live files, as deltalake has them."""
    files = pa.table(place.table().get_add_actions())
    kept = [
        name for name in files.column_names if name in ("num_records", "null_count", "min", "max")
    ]
    return set(map(repr, files.select(kept).to_pylist()))


def clean(place: Place) -> str:
    """Makes a checkpoint and deletes all dead files, as far as deltalake can write to the table."""
    steps: dict[str, Callable[[deltalake.DeltaTable], object]] = {
        "checkpoint": lambda table: table.create_checkpoint(),
        "vacuum": lambda table: table.vacuum(
            0, dry_run=False, enforce_retention_duration=False, full=True
        ),
    }
    done = []
    for name, step in steps.items():
        try:
            step(place.table())
            done.append(name)
        except deltalake.exceptions.DeltaError as error:
            assert "unsupported" in str(error).lower(), error
    return " and ".join(done) or "no cleanup"


def check(source: Path, home: Path, settings: tuple[str, ...]) -> str:
    place = copy(source, home / "first")
    old = last_version(place)
    cases = [(read, version) for read in READERS for version in range(old + 1)]
    outcomes = {case: attempt(case[0], place, case[1]) for case in [*cases, (change_feed, old)]}
    before = {case: rows for case, rows in outcomes.items() if rows is not None}
    latest = {read: rows for (read, version), rows in before.items() if version == old}
    assert any(latest.values()), "no reader finds a row in it"
    assert all("{}" not in rows for rows in latest.values()), "a reader gave rows without columns"
    old_statistics = statistics(place)

    summary = json.loads(place.run(*place.optimize(*settings), "--json"))
    if source.name in REFUSED:
        assert last_version(place) == old and REFUSED[source.name] in str(summary["notes"]), summary
        return f"refused for {REFUSED[source.name]}"
    assert summary["files_applied"] == summary["files"] > 0, summary
    assert last_version(place) == old + 1
    assert "compact=true" in settings or statistics(place) == old_statistics
    for (read, version), rows in before.items():
        expect(read, place, version, rows, "after the commit")
    for read, rows in latest.items():
        expect(read, place, old + 1, rows, "from the one before")

    shutil.copytree(place.url, home / "saved")
    place.run("-c", "SELECT * FROM scope_rollback('t')")
    for read, rows in latest.items():
        expect(read, place, old + 2, rows, "after the rollback")
    assert statistics(place) == old_statistics

    place = copy(home / "saved", home / "second")
    cleaned, files = clean(place), len(place.table().file_uris())
    for read, rows in latest.items():
        if read is not change_feed:
            expect(read, place, last_version(place), rows, f"after {cleaned}")
    again = json.loads(place.run(*place.optimize(settings[0]), "--json"))
    assert again["outcome"] == "nothing_to_change", again
    readers = ", ".join(read.__name__.removeprefix("by_") for read in latest)
    return f"{summary['files']} files to {files}, {len(before)} reads ({readers}), {cleaned}"


def main(names: list[str]) -> None:
    folder = Path(os.environ["SCOPE_TEST_DATA"], "table-formats/delta")
    for name in names or sorted(table.name for table in folder.iterdir()):
        for settings in CHANGES:
            with tempfile.TemporaryDirectory() as home:
                print(f"{name}: {check(folder / name, Path(home), settings)}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
