"""Meters the extension from outside, with a relay that prices every request to moto.

    .ci/emulators target/emulators/venv/bin/python benches/metered.py loop [CASE...]
    .ci/emulators target/emulators/venv/bin/python benches/metered.py queries

`loop` holds the plan's one-off cost and the bill against the meter. `queries` compares small
queries with plain DataFusion. Requests and bytes are measured; dollars are AWS's list prices.
"""

import argparse

import metered_loop
import metered_queries
from metered_bucket import connect


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parts = parser.add_subparsers(dest="part", required=True)
    loop, queries = parts.add_parser("loop"), parts.add_parser("queries")
    cases = ", ".join(metered_loop.CASES)
    loop.add_argument("cases", nargs="*", metavar="CASE", help=f"{cases}; by default, all")
    queries.add_argument("--rounds", type=int, default=5)
    for part in (loop, queries):
        part.add_argument("--trace", action="store_true", help="print each phase's requests")
    args = parser.parse_args()

    if args.part == "queries":
        if args.rounds < 1:
            parser.error("--rounds must be at least 1")
        metered_queries.main(connect(), args.rounds, args.trace)
    elif set(args.cases) <= metered_loop.CASES.keys():
        metered_loop.main(connect(), args.cases or list(metered_loop.CASES), args.trace)
    else:
        parser.error(f"the cases are {cases}")


if __name__ == "__main__":
    main()
