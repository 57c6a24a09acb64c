"""Runs `scope` beside a deltalake writer, and kills it at random: other_writer.py disk|moto [SEEDS].

The seed fixes what the writer does and when `scope` is killed. How the two interleave is up to the
machine. After each round the table must hold exactly the rows that the writer's commits leave.
"""

import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import deltalake
import pyarrow as pa
from deltalake.exceptions import CommitFailedError
from deltalake.schema import PrimitiveType
from places import FINISHED, Place

ROUNDS = 24
PARTITIONS = ["a b", "c/d", "é%"]
ROLLBACK = ["-c", "SELECT * FROM scope_rollback('t')"]


class Writer:
    """Changes the table through deltalake, and keeps the value that each id must have."""

    def __init__(self, place: Place, seed: int) -> None:
        self.place, self.random = place, random.Random(seed)
        self.values: dict[int, int] = {}
        self.next_id = 0
        self.conflicts = 0
        self.append(None)

    def append(self, table: deltalake.DeltaTable | None) -> None:
        ids = range(self.next_id, self.next_id + 30)
        self.next_id = ids.stop
        parts = [PARTITIONS[number % len(PARTITIONS)] for number in ids]
        deltalake.write_deltalake(
            table or self.place.url,
            pa.table({"id": ids, "value": [0] * len(ids), "part": parts}),
            mode="append",
            partition_by="part",
            schema_mode="merge",
            storage_options=self.place.options,
        )
        self.values |= dict.fromkeys(ids, 0)

    def delete(self, table: deltalake.DeltaTable) -> None:
        chosen = self.random.choice(list(self.values))
        table.delete(f"id = {chosen}")
        del self.values[chosen]

    def update(self, table: deltalake.DeltaTable) -> None:
        chosen = self.random.choice(list(self.values))
        table.update({"value": "value + 1"}, predicate=f"id = {chosen}")
        self.values[chosen] += 1

    def optimize(self, table: deltalake.DeltaTable) -> None:
        table.optimize.compact([("part", "=", self.random.choice(PARTITIONS))])

    def checkpoint(self, table: deltalake.DeltaTable) -> None:
        table.create_checkpoint()

    def add_column(self, table: deltalake.DeltaTable) -> None:
        table.alter.add_columns(deltalake.Field(f"column_{table.version()}", PrimitiveType("long")))

    def step(self, table: deltalake.DeltaTable) -> None:
        """Commits on top of `table`, which may lack the latest commit of `scope`."""
        steps = [self.append, self.delete, self.update, self.optimize]
        (step,) = self.random.choices(
            [*steps, self.checkpoint, self.add_column], [6, 6, 6, 2, 1, 1]
        )
        try:
            step(table)
        except CommitFailedError:
            self.conflicts += 1

    def check(self) -> None:
        rows = self.place.rows()
        found = sorted(zip(rows["id"].to_pylist(), rows["value"].to_pylist(), strict=True))
        assert found == sorted(self.values.items()), set(found) ^ set(self.values.items())


def play(place: Place, seed: int, seen: Counter[str]) -> None:
    writer, choices = Writer(place, seed), random.Random(seed)
    start = time.monotonic()
    place.run(*place.optimize("codecs=gzip(6)"))
    seconds = time.monotonic() - start
    for number in range(ROUNDS):
        codec = ["zstd(3)", "gzip(6)"][number % 2]
        compact = choices.choice(["true", "false"])
        apply = place.optimize(f"codecs={codec}", f"compact={compact}", "gamma=0")
        command = ROLLBACK if choices.random() < 0.2 else apply
        lifetime = choices.uniform(0.3, 1.2) * seconds if choices.random() < 0.4 else float("inf")
        table, start, process = place.table(), time.monotonic(), place.start(*command)
        while process.poll() is None:
            left = start + lifetime - time.monotonic()
            try:
                process.wait(max(0, min(left, writer.random.uniform(0, seconds / 2))))
            except subprocess.TimeoutExpired:
                if time.monotonic() - start >= lifetime:
                    process.kill()
                    process.wait()
                    seen["kills"] += 1
                    break
            writer.step(table)
            table = place.table()
        _, errors = process.communicate()
        is_refused = command is ROLLBACK and "roll" in errors
        assert process.returncode in (*FINISHED, -9) or is_refused, errors
        seen["dropped files"] += errors.count("another writer")
        writer.check()
        if number % 8 == 7:
            place.table().vacuum(0, dry_run=False, enforce_retention_duration=False, full=True)
            writer.check()
    seen.update({"commits": place.own_commits() - 1, "conflicts of the writer": writer.conflicts})


def main(store: str, seeds: str = "1") -> None:
    seen: Counter[str] = Counter()
    for seed in range(int(seeds)):
        with tempfile.TemporaryDirectory() as home:
            play({"disk": Place.on_disk, "moto": Place.on_moto}[store](Path(home)), seed, seen)
    print(f"{store}: no row lost or doubled, with {dict(seen)}")
    assert seen["commits"] > 0 and seen["kills"] > 0, "the runs tried nothing"


if __name__ == "__main__":
    main(*sys.argv[1:])
