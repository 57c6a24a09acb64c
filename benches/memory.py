"""Peak memory of an apply: python3 benches/memory.py. It needs about 25 GB of temporary space."""

import shutil
import tempfile
from pathlib import Path

from shell import SNAPPY, run

GB = 1 << 30
ROWS = """SELECT value AS id, value % 1000 AS shop, md5(CAST(value AS TEXT)) AS token,
    concat('order ', value * 7919 % 1000003, ' of customer ', value % 50021) AS note
    FROM generate_series(1, {count})"""


def write(folder: Path, name: str, rows: int) -> Path:
    run(folder, f"COPY ({ROWS.format(count=rows)}) TO '{name}' {SNAPPY}")
    return folder / name


def measure(title: str, rows: int, files: int, compact: bool = False) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        first = write(folder, "t/0.parquet", rows)
        for index in range(1, files):
            shutil.copyfile(first, first.with_name(f"{index}.parquet"))
        size = first.stat().st_size * files
        run(folder, "CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION 't/'")
        arguments = f"force => true, codecs => 'zstd(3)', compact => {compact}"
        plan = run(folder, f"SELECT DISTINCT plan_id FROM scope_plan({arguments})")
        apply = run(
            folder,
            f"SELECT sum(files) AS files FROM scope_apply('{plan.rows[0]['plan_id']}') "
            "WHERE action = 'rewrite'",
        )
        assert int(apply.rows[0]["files"]) == files, apply.rows
        print(
            f"| {title} | {size / GB:.2f} GB | {apply.peak_bytes >> 20} MB "
            f"| {plan.peak_bytes >> 20} MB |",
            flush=True,
        )


def rows_per_gb() -> int:
    with tempfile.TemporaryDirectory() as name:
        return GB * 2_000_000 // write(Path(name), "a.parquet", 2_000_000).stat().st_size


def main() -> None:
    per_gb = rows_per_gb()
    print("| Table | Size | Peak of the apply | Peak of the plan |")
    print("|" + " --- |" * 4)
    measure("80 files", per_gb * 103 // 800, 80)
    measure("one file", per_gb * 41 // 10, 1)
    measure("50,000 tiny files", 20, 50_000)
    measure("50,000 tiny files, merged", 20, 50_000, compact=True)
    measure("256 files, merged", per_gb // 256, 256, compact=True)


if __name__ == "__main__":
    main()
