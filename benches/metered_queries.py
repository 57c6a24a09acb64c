"""What the extension adds to small queries on a store that is 20 ms away.

SCOPE_QUERIES_BIN names the driver; the default is the release build of the example `queries`.
"""

import os
import subprocess
import sys
import time
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from statistics import mean, median

from ledger import Charge, dollars
from metered_bucket import Bucket, Shape, filled
from relay import Relay

DEFAULT_DRIVER = Path(__file__).parent.parent / "target/release/examples/queries"
DRIVER = Path(os.environ.get("SCOPE_QUERIES_BIN", DEFAULT_DRIVER)).resolve()
MODES = ["plain", "plain-uncached", "scope", "scope-ttl"]
RIVALS = {"scope": "plain-uncached", "scope-ttl": "plain"}
LATENCY_S = 0.02
SHAPE = Shape(files=12, rows_each=5000)
WARM_UP = ["SELECT sum(v) FROM t", *map(SHAPE.lookup, range(SHAPE.files))]
QUERIES = [SHAPE.lookup(SHAPE.files + number) for number in range(30)]
TWICE = f"{SHAPE.lookup(0)} UNION ALL {SHAPE.lookup(1)}"


@dataclass
class Sample:
    charges: list[Charge]
    seconds: float

    def __add__(self, other: "Sample") -> "Sample":
        return Sample(self.charges + other.charges, self.seconds + other.seconds)


def session(bucket: Bucket, mode: str, lake: str) -> dict[str, Sample]:
    command = [str(DRIVER), mode, bucket.table, lake]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, bufsize=1) as process:
        requests, answers = process.stdin, process.stdout
        assert requests and answers
        if answers.readline().strip() != "ready":
            sys.exit(f"the driver did not start in mode {mode}")

        def measure(queries: list[str]) -> Sample:
            seconds = 0.0
            for query in queries:
                requests.write(f"{query}\n")
                seconds += float(answers.readline() or sys.exit(f"failed in mode {mode}: {query}"))
            return Sample(bucket.relay.take(), seconds)

        measure(WARM_UP)
        samples = {"30 queries": measure(QUERIES), "table twice": measure([TWICE])}
        start = time.perf_counter()
        requests.close()
        if process.wait() != 0:
            sys.exit(f"the driver failed at its exit in mode {mode}")
        samples["exit"] = Sample(bucket.relay.take(), time.perf_counter() - start)
    samples["30 queries and exit"] = samples["30 queries"] + samples["exit"]
    return samples


def cost(samples: list[Sample]) -> float:
    # A median would hide a save that falls in only some rounds.
    return mean(dollars(sample.charges) for sample in samples)


def seconds(samples: list[Sample]) -> float:
    return median(sample.seconds for sample in samples)


def report(phase: str, by_mode: dict[str, list[Sample]]) -> None:
    print(f"\n{phase:20}{'GET':>7}{'LIST':>7}{'PUT':>7}{'µ$':>9}{'ms':>8}")
    for mode, samples in by_mode.items():
        line = f"  {mode:18}"
        for kind in ("GET", "LIST", "PUT"):
            count = sum(charge.kind == kind for each in samples for charge in each.charges)
            line += f"{count / len(samples):7.4g}"
        line += f"{cost(samples) * 1e6:9.1f}{seconds(samples) * 1e3:8.0f}"
        if mode in RIVALS and cost(rival := by_mode[RIVALS[mode]]):
            line += f"   {cost(samples) / cost(rival):.2f}× the cost and"
            line += f" {seconds(samples) / seconds(rival):.2f}× the time of {RIVALS[mode]}"
        print(line)


def main(relay: Relay, rounds: int, trace: bool) -> None:
    if not DRIVER.exists():
        sys.exit(f"{DRIVER} is missing: cargo build --release --example queries")
    results: dict[str, dict[str, list[Sample]]] = defaultdict(lambda: defaultdict(list))
    with filled(relay, SHAPE) as bucket:
        relay.latency_s = LATENCY_S
        for number in range(rounds):
            for mode in MODES:
                # A lake for each, so that no round reads the log of another.
                samples = session(bucket, mode, f"{bucket.lake}-{mode}-{number}")
                for phase, sample in samples.items():
                    results[phase][mode].append(sample)
                    if trace and number == 0:
                        bucket.trace(f"{mode}, {phase}", sample.charges)
    print(f"Requests are means and times are medians of {rounds} rounds. GET includes HEAD.")
    for phase in ("30 queries", "exit", "30 queries and exit", "table twice"):
        report(phase, results[phase])
