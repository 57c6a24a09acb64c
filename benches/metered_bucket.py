"""A generated table in a fresh bucket on moto, behind the relay."""

import os
import sys
import tempfile
import uuid
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import boto3
from botocore.config import Config
from ledger import Charge, Stored, dollars
from relay import Relay
from shell import SNAPPY, run


def connect() -> Relay:
    """Starts the relay, and points this process and its children at it and at nothing else."""
    moto = os.environ.get("SCOPE_TEST_S3_ENDPOINT") or sys.exit("run this under .ci/emulators")
    relay = Relay(moto)
    for name in list(os.environ):
        if name.startswith("AWS_") or name.lower().endswith("_proxy"):
            del os.environ[name]
    os.environ.update(
        AWS_ENDPOINT_URL=relay.url,
        AWS_ALLOW_HTTP="true",
        AWS_REGION="us-east-1",
        AWS_DEFAULT_REGION="us-east-1",
        AWS_ACCESS_KEY_ID="testing",
        AWS_SECRET_ACCESS_KEY="testing",
        AWS_CONFIG_FILE=os.devnull,
        AWS_SHARED_CREDENTIALS_FILE=os.devnull,
        AWS_EC2_METADATA_DISABLED="true",
    )
    return relay


@dataclass(frozen=True)
class Shape:
    """Snappy files of `id, v, note`, in the order of `id`. A row takes about 40 bytes."""

    files: int
    rows_each: int

    def write(self, folder: Path) -> list[Path]:
        # The remainder hides the order, since files that declare one are never merged.
        columns = "value % 1000000000 AS id, value * 7919 % 1000 AS v, md5(value::varchar) AS note"
        copies = (
            f"COPY (SELECT {columns} "
            f"FROM range({file * self.rows_each}, {(file + 1) * self.rows_each})) "
            f"TO 'part-{file:04}.parquet' {SNAPPY};"
            for file in range(self.files)
        )
        # One partition keeps the rows in order, so that every run has the same bytes.
        run(folder, "SET datafusion.execution.target_partitions = 1;" + "\n".join(copies))
        return sorted(folder.glob("*.parquet"))

    def lookup(self, number: int) -> str:
        """A query that needs one file, the next one for each `number`."""
        first = number % self.files * self.rows_each + number % (self.rows_each - 100)
        return f"SELECT sum(v) FROM t WHERE id BETWEEN {first} AND {first + 100}"


class Bucket:
    def __init__(self, relay: Relay) -> None:
        self.relay = relay
        self.name = f"b{uuid.uuid4().hex}"
        self.table = f"s3://{self.name}/data/t/"
        self.lake = f"s3://{self.name}/lake"
        self.client = boto3.client("s3", config=Config(s3={"addressing_style": "path"}))
        self.moto = boto3.client("s3", endpoint_url=relay.upstream.geturl())
        self.client.create_bucket(Bucket=self.name)

    def objects(self) -> dict[str, Stored]:
        """What the ledger holds, which must be what moto holds."""
        booked = self.relay.objects(self.name)
        pages = self.moto.get_paginator("list_objects_v2").paginate(Bucket=self.name)
        listed = {
            (entry["Key"], entry["Size"], entry["StorageClass"])
            for page in pages
            for entry in page.get("Contents", [])
        }
        if odd := listed ^ {(key, each.size, each.storage_class) for key, each in booked.items()}:
            sys.exit(f"the ledger and moto disagree on {sorted(odd)[:4]}")
        return booked

    def trace(self, phase: str, charges: list[Charge]) -> None:
        """Prints the requests of a phase, by call, folder and status."""
        print(f"  {phase}: {len(charges)} requests, {dollars(charges) * 1e6:.1f} µ$")
        counts: Counter[tuple[str, str, int]] = Counter()
        costs: dict[tuple[str, str, int], float] = {}
        for charge in charges:
            *folders, name = charge.key.removeprefix(self.name).lstrip("/").split("/")
            # Deeper folders of the lake are named by hashes.
            folders = folders[:2] if folders[:1] != ["data"] else folders
            place = "/".join([*folders, "*" if name else ""]) or "/"
            group = (charge.call, place, charge.status)
            counts[group] += 1
            costs[group] = costs.get(group, 0) + charge.dollars
        for group, count in counts.items():
            call, place, status = group
            print(f"    {count:6} {call:22} {place:24} {status} {costs[group] * 1e6:9.1f} µ$")


@contextmanager
def filled(relay: Relay, shape: Shape) -> Iterator[Bucket]:
    bucket = Bucket(relay)
    with tempfile.TemporaryDirectory() as folder:
        for file in shape.write(Path(folder)):
            key = f"data/t/{file.name}"
            bucket.client.put_object(Bucket=bucket.name, Key=key, Body=file.read_bytes())
    relay.take()
    yield bucket
    # moto keeps objects in memory.
    for key in bucket.objects():
        bucket.moto.delete_object(Bucket=bucket.name, Key=key)
