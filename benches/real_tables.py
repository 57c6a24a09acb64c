"""The paper's evaluation on three real tables under Zipf-distributed queries.

SCOPE_TEST_DATA=folder python3 benches/real_tables.py
"""

import os
import random
import tempfile
from datetime import UTC, datetime
from pathlib import Path

from shell import SNAPPY, literal, run

# Each table, and what its queries compute.
TABLES = {
    "geonames_cities": ["max(name), sum(population)", "sum(cardinality(alternatenames))"],
    "wordnet_glosses": ["sum(length(gloss))", "max(words), sum(length(pointers))"],
    "merra2_weather": [
        'round(avg("WS50m_ms"), 6)',
        'max("DateTime"), min("T2M_degC"), max("PS_hPa")',
    ],
}
FILES = 24
QUERIES_PER_TABLE = 150
ZIPF_EXPONENT = 2.0
TERMS = "prices => 'paper', horizon_months => 5.5, log_days => 7"
# As in the paper, a file has one codec.
SETTINGS = f"{TERMS}, codecs => 'uncompressed, snappy, gzip(6), zstd(3), zstd(9)'"


def cut(folder: Path, source: Path, table: str) -> int:
    """Writes the table as FILES files with a column `row_id`, and gives the rows of one."""
    [counted] = run(folder, f"SELECT count(*) AS n FROM {literal(source)}").rows
    per_file = -(-int(counted["n"]) // FILES)
    script = [
        "SET datafusion.execution.target_partitions = 1",
        (
            "CREATE TABLE whole AS SELECT CAST(row_number() OVER () AS BIGINT) - 1 AS row_id, * "
            f"FROM {literal(source)}"
        ),
    ]
    script += [
        f"COPY (SELECT * FROM whole WHERE row_id / {per_file} = {index}) "
        f"TO '{table}/{index:02}.parquet' {SNAPPY}"
        for index in range(FILES)
    ]
    run(folder, ";".join(script))
    return per_file


def queries(table: str, per_file: int, chance: random.Random) -> list[str]:
    """Ranges of one to three files, whose starts are popular by a Zipf law."""
    starts = chance.sample(range(FILES), FILES)
    weights = [rank**-ZIPF_EXPONENT for rank in range(1, FILES + 1)]
    return [
        f"SELECT {chance.choice(TABLES[table])} FROM {table} WHERE row_id >= "
        f"{start * per_file} AND row_id < {(start + chance.randint(1, 3)) * per_file}"
        for start in chance.choices(starts, weights, k=QUERIES_PER_TABLE)
    ]


def main() -> None:
    data, chance = Path(os.environ["SCOPE_TEST_DATA"]).resolve(), random.Random(0)
    with tempfile.TemporaryDirectory() as name, tempfile.TemporaryDirectory() as other:
        folder, workload = Path(name), []
        for table in TABLES:
            # In another lake, so that cutting the table is not part of the workload.
            per_file = cut(Path(other), data / "tables" / f"{table}.parquet", table)
            (Path(other) / table).rename(folder / table)
            run(folder, f"CREATE EXTERNAL TABLE {table} STORED AS PARQUET LOCATION '{table}/'")
            workload += queries(table, per_file, chance)
        answers = run(folder, ";".join(workload)).rows

        policies = run(folder, f"SELECT * FROM scope_compare({SETTINGS})").rows
        for policy in policies:
            share = float(policy["total_cost"]) / float(policies[0]["total_cost"])
            print(f"{policy['policy']:20} {100 * share:6.2f}% of default  {policy['tiers']}")

        [plan] = run(
            folder,
            "SELECT max(plan_id) AS id, sum(cost_after) AS total, sum(move_cost) AS moving "
            f"FROM scope_plan({SETTINGS})",
        ).rows
        run(
            folder,
            f"SELECT * FROM scope_apply('{plan['id']}');"
            "SELECT * FROM scope_publish(retain_hours => 0);"
            "SELECT * FROM scope_vacuum(retain_hours => 0, dry_run => false)",
        )
        since = datetime.now(UTC).isoformat()
        assert run(folder, ";".join(workload)).rows == answers
        [bill] = run(
            folder,
            f"SELECT sum(total_cost) AS total FROM scope_bill({TERMS}, since => '{since}')",
        ).rows
        metered = float(bill["total"]) + float(plan["moving"])
        print(f"default ${float(policies[0]['total_cost']):.5f}, plan ${float(plan['total']):.5f}")
        print(f"metered against the plan: {100 * (metered / float(plan['total']) - 1):+.2f}%")


if __name__ == "__main__":
    main()
