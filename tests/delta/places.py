"""A folder for a Delta table, on a disk or on moto, and the `scope` commands for it."""

import ipaddress
import os
import subprocess
import sys
import urllib.request
import uuid
from dataclasses import dataclass, field, replace
from pathlib import Path
from urllib.parse import urlsplit

import deltalake
import pyarrow as pa

DEFAULT_BINARY = Path(__file__).parents[2] / "target/debug/scope"
SCOPE = Path(os.environ.get("SCOPE_BIN", DEFAULT_BINARY)).resolve()
# `scope optimize` has finished, with or without warnings.
FINISHED = (0, 3)


@dataclass(frozen=True)
class Place:
    """A table at `url`, whose lake is in `home`."""

    home: Path
    url: str
    options: dict[str, str] = field(default_factory=dict)

    @staticmethod
    def on_disk(home: Path) -> "Place":
        return Place(home, str(home / "t"))

    @staticmethod
    def on_moto(home: Path) -> "Place":
        endpoint = os.environ.get("SCOPE_TEST_S3_ENDPOINT") or sys.exit("run under .ci/emulators")
        if not ipaddress.ip_address(urlsplit(endpoint).hostname or "").is_loopback:
            sys.exit("this is only for an emulator on a loopback address")
        bucket = f"b{uuid.uuid4().hex}"
        urllib.request.urlopen(urllib.request.Request(f"{endpoint}/{bucket}", method="PUT")).close()
        options = {
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": "testing",
            "AWS_SECRET_ACCESS_KEY": "testing",
            "AWS_ALLOW_HTTP": "true",
        }
        return Place(home, f"s3://{bucket}/t", options)

    def through(self, endpoint: str) -> "Place":
        return replace(self, options=self.options | {"AWS_ENDPOINT_URL": endpoint})

    def table(self) -> deltalake.DeltaTable:
        return deltalake.DeltaTable(self.url, storage_options=self.options)

    def rows(self) -> pa.Table:
        return query(self.table())

    def own_commits(self) -> int:
        return sum("datafusionScope" in commit for commit in self.table().history())

    def start(self, *arguments: str) -> "subprocess.Popen[str]":
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("AWS_")}
        return subprocess.Popen(
            [SCOPE, *arguments, "--lake", self.home / "lake"],
            env=inherited | self.options | {"AWS_EC2_METADATA_DISABLED": "true"},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def run(self, *arguments: str) -> str:
        process = self.start(*arguments)
        output, errors = process.communicate()
        assert process.returncode in FINISHED, errors
        return output

    def optimize(self, *settings: str) -> list[str]:
        """The arguments that rewrite the table, whether or not that pays."""
        flags = [f"--set={setting}" for setting in ("commit=true", "force=true", *settings)]
        return ["optimize", self.url, "--apply", "--retain-hours=0", *flags]


def query(table: deltalake.DeltaTable) -> pa.Table:
    return pa.table(
        deltalake.QueryBuilder().register("t", table).execute("SELECT * FROM t").read_all()
    )
