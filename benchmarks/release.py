"""Our times against those of another checkout, in one run: ``python -m benchmarks.release FOLDER``.

Two versions of a package need a process each. They take turns on the same work.
"""

import argparse
import os
import statistics
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.timing import print_table

ROUNDS = 15


def start_worker(checkout: Path) -> subprocess.Popen[str]:
    command = [sys.executable, Path(__file__).with_name("release_worker.py")]
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, text=True)


def ask(worker: subprocess.Popen[str], request: str) -> str:
    print(request, file=worker.stdin, flush=True)
    return worker.stdout.readline().strip()


def rows(other: Path) -> Iterator[tuple[str, ...]]:
    with start_worker(Path(__file__).parents[1]) as first, start_worker(other) as second:
        while work := ask(first, "next"):
            ask(second, "next")
            turns = [(float(ask(first, "time")), float(ask(second, "time"))) for _ in range(ROUNDS)]
            ours, theirs = map(statistics.median, zip(*turns, strict=True))
            yield work, f"{1e3 * ours:.2f}", f"{1e3 * theirs:.2f}", f"{ours / theirs:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    header = ("Work", "Ours (ms)", "Theirs (ms)", "Ours over theirs")
    print_table("Against another checkout", header, rows(parser.parse_args().folder))


if __name__ == "__main__":
    main()
