"""Drives the built `scope` binary. SCOPE_BIN names it; the default is the release build."""

import csv
import io
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

DEFAULT_BINARY = Path(__file__).parent.parent / "target/release/scope"
BINARY = Path(os.environ.get("SCOPE_BIN", DEFAULT_BINARY)).resolve()
SNAPPY = "STORED AS PARQUET OPTIONS ('format.compression' 'snappy')"


@dataclass
class Run:
    rows: list[dict[str, str]]
    peak_bytes: int


def literal(text: object) -> str:
    return "'" + str(text).replace("'", "''") + "'"


def run(folder: Path, sql: str) -> Run:
    """One process, with its lake in `folder`. `rows` suits SQL that prints one result."""
    command = [str(BINARY), "-q", "--format", "csv", "--lake", "lake"]
    with tempfile.TemporaryFile("w+") as script, tempfile.TemporaryFile("w+") as output:
        script.write(sql)
        script.seek(0)
        process = subprocess.Popen(command, cwd=folder, stdin=script, stdout=output)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode != 0:
            sys.exit(f"failed: {sql[:200]}")
        output.seek(0)
        rows = list(csv.DictReader(io.StringIO(output.read())))
    unit = 1 if sys.platform == "darwin" else 1024
    return Run(rows, usage.ru_maxrss * unit)
