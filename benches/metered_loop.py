"""The whole loop behind the relay: queries, plan, apply, publish, vacuum, queries.

Each phase of queries is one process, metered from its start to its exit. The change is one
process too, which writes a mark to another bucket between its statements. What it sends before
the first mark is its start-up and is left out; what it sends at its exit counts as one-off.
"""

import json
import subprocess
import sys
import time
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from ledger import DAYS_A_MONTH, Charge, dollars
from metered_bucket import Bucket, Shape, filled
from relay import Relay
from shell import BINARY

# The default retention: an hour until the publish and a day until the vacuum.
STAGED_MONTHS = 25 / 24 / DAYS_A_MONTH
# The relay cannot see compute. Each phase of queries stands for a month.
PRICING = "log_days => 30, compute_per_s => 0"
REWRITE = "codecs => 'zstd(3)', tiers => 'STANDARD'"
LARGE, SMALL = Shape(files=4, rows_each=1_500_000), Shape(files=200, rows_each=5000)
CASES = {
    "large": (LARGE, REWRITE),
    "small": (SMALL, REWRITE),
    "few": (Shape(files=12, rows_each=5000), REWRITE),
    "merged": (SMALL, f"{REWRITE}, compact => true"),
    "moved": (SMALL, "rewrite => false, tiers => 'STANDARD_IA'"),
}
CHECKSUM = "SELECT count(*), sum(id * v), sum(ascii(note) * v), min(note), max(note) FROM t"

Row = dict[str, Any]


@dataclass
class Figure:
    predicted: float
    metered: float
    requests: int

    def __str__(self) -> str:
        off = (self.predicted / self.metered - 1) * 100
        return (
            f"{self.predicted * 1e6:11.1f}{self.metered * 1e6:11.1f}{off:+8.1f}%{self.requests:10}"
        )


def shell(bucket: Bucket, statements: Iterable[str]) -> tuple[list[Row], list[Charge]]:
    """One process: the rows of all its results, and all that it sent."""
    command = [str(BINARY), "-q", "--format", "nd-json", "--lake", bucket.lake]
    script = "".join(f"{statement};\n" for statement in statements)
    process = subprocess.run(command, input=script, stdout=subprocess.PIPE, text=True, check=False)
    if process.returncode != 0:
        sys.exit(f"failed: {script[:400]}")
    return [json.loads(line) for line in process.stdout.splitlines() if line], bucket.relay.take()


def total(rows: list[Row], *columns: str) -> float:
    return float(sum(row.get(column) or 0 for row in rows for column in columns))


def month(bucket: Bucket, shape: Shape, name: str, trace: bool) -> tuple[list[Row], Figure]:
    """Runs the queries, and gives their answers and the bill."""
    # A whole second that no earlier process has touched.
    time.sleep(1.01 - time.time() % 1)
    since = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"
    answers, charges = shell(bucket, [CHECKSUM, *map(shape.lookup, range(29))])
    objects = bucket.objects()
    storage = sum(each.monthly() for each in objects.values())
    arguments = f"{PRICING}, horizon_months => 1, since => '{since}'"
    bill, _ = shell(bucket, [f"SELECT * FROM scope_bill({arguments})"])
    if trace:
        bucket.trace(f"queries {name}", charges)
        for folder in ("data", "lake"):
            held = [each for key, each in objects.items() if key.startswith(f"{folder}/")]
            size, cost = sum(each.size for each in held), sum(each.monthly() for each in held)
            print(f"    stored in {folder}: {len(held)} objects, {size} bytes, {cost * 1e6:.1f} µ$")
        for row in bill:
            print(f"    bill: {row}")
    return answers, Figure(total(bill, "total_cost"), dollars(charges) + storage, len(charges))


def change(bucket: Bucket, arguments: str, trace: bool) -> tuple[Figure, Figure, str]:
    """Gives the cost of the plan, the one-off cost, and what the apply did."""
    marks = Bucket(bucket.relay).name
    bucket.relay.take()
    calls = {
        "plan": f"force => true, {PRICING}, {arguments}",
        "apply": "",
        "publish": "retain_hours => 0",
        "vacuum": "retain_hours => 0, dry_run => false",
    }
    # The shell opens a table at its first use, which belongs to the start-up.
    statements = ["DESCRIBE t"]
    for phase in [*calls, "exit"]:
        statements.append(f"COPY (SELECT 1) TO 's3://{marks}/{phase}.csv'")
        if phase in calls:
            statements.append(f"SELECT '{phase}' AS phase, * FROM scope_{phase}({calls[phase]})")
    rows, charges = shell(bucket, statements)

    phases: dict[str, list[Charge]] = {"start-up": []}
    for charge in charges:
        target, _, key = charge.key.partition("/")
        if target != marks:
            phases[next(reversed(phases))].append(charge)
        elif charge.created:
            phases[key.removesuffix(".csv")] = []
    plan, applied = ([row for row in rows if row.get("phase") == at] for at in ("plan", "apply"))
    actions = {row["action"] for row in applied}
    if not actions or not actions <= {"rewrite", "move"}:
        sys.exit(f"the change did not go through: {applied[:3] or plan[:3]}")
    if odd := [row for row in rows if row.get("action") in ("waiting", "dropped", "conflict")]:
        sys.exit(f"the change did not go through: {odd[:3]}")

    kept = {f"{bucket.name}/{key}" for key in bucket.objects()}
    if "compact" in arguments and not any(row.get("action") == "added" for row in rows):
        sys.exit(f"nothing was merged: {plan[:3]}")
    written = {each.key: each.created for each in phases["apply"] if each.created}
    staged = [each for key, each in written.items() if key not in kept]
    # Under a minimum stay, the early deletion has paid for these hours.
    holding = sum(each.monthly() for each in staged if not each.prices.min_days) * STAGED_MONTHS
    if trace:
        for phase, sent in phases.items():
            bucket.trace(phase, sent)
        print(f"  staged: {sum(each.size for each in staged)} bytes, {holding * 1e6:.1f} µ$")
    planning = phases["plan"]
    moving = [each for phase in ("apply", "publish", "vacuum", "exit") for each in phases[phase]]
    return (
        Figure(total(plan, "sampling_cost", "planning_cost"), dollars(planning), len(planning)),
        Figure(total(plan, "move_cost"), dollars(moving) + holding, len(moving)),
        " and ".join(sorted(actions)),
    )


def extent(bucket: Bucket) -> str:
    sizes = [each.size for key, each in bucket.objects().items() if key.endswith(".parquet")]
    return f"{sum(sizes) / 2**20:.1f} MB in {len(sizes)}"


def main(relay: Relay, cases: list[str], trace: bool) -> None:
    print(f"{'µ$':16}{'predicted':>11}{'metered':>11}{'off':>9}{'requests':>10}")
    for case in cases:
        shape, arguments = CASES[case]
        with filled(relay, shape) as bucket:
            shell(bucket, [f"CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{bucket.table}'"])
            extent_before = extent(bucket)
            answers_before, before = month(bucket, shape, "before", trace)
            plan, one_off, action = change(bucket, arguments, trace)
            answers_after, after = month(bucket, shape, "after", trace)
            if answers_before != answers_after:
                sys.exit(f"{case}: the answers changed")
            print(f"{case}: {action}, {extent_before} -> {extent(bucket)}")
        figures = {"bill before": before, "plan": plan, "one-off": one_off, "bill after": after}
        for name, figure in figures.items():
            print(f"  {name:14}{figure}", flush=True)
