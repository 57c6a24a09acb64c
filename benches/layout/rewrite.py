"""Rewrites the tables in a folder in place with DuckDB: rewrite.py FOLDER VERSION DOLLARS_PER_BYTE.

Each table gets the zstd level whose storage and CPU time cost least, going by its middle file. It
prints the CPU seconds of the rewrite alone.
"""

import sys
import time
from pathlib import Path

import duckdb

LEVELS = (3, 9, 19)
DOLLARS_PER_S = 0.00001
# With its default of 122,880, the requests of queries would cost more than the rewrite saves.
GROUP_ROWS = 1 << 20


def rewrite(source: Path, to: Path, level: int, version: str) -> float:
    options = (
        f"FORMAT parquet, COMPRESSION zstd, COMPRESSION_LEVEL {level}, PARQUET_VERSION {version}, "
        f"ROW_GROUP_SIZE {GROUP_ROWS}"
    )
    start = time.process_time()
    duckdb.execute(f"COPY (FROM read_parquet($1)) TO $2 ({options})", [str(source), str(to)])
    return time.process_time() - start


def main() -> None:
    folder, version, dollars_per_byte = Path(sys.argv[1]), sys.argv[2], float(sys.argv[3])
    scratch, seconds = folder / "rewritten", 0.0
    duckdb.execute("SET enable_progress_bar = false")
    for table in sorted(folder.iterdir()):
        files = sorted(table.glob("*.parquet"))
        costs = {}
        for level in LEVELS:
            spent = rewrite(files[len(files) // 2], scratch, level, version)
            costs[level] = spent * DOLLARS_PER_S + scratch.stat().st_size * dollars_per_byte
        for file in files:
            seconds += rewrite(file, scratch, min(costs, key=costs.__getitem__), version)
            scratch.replace(file)
    print(seconds)


if __name__ == "__main__":
    main()
