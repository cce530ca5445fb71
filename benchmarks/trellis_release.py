"""The trellis's ``compress`` against another checkout's: ``python -m benchmarks.trellis_release FOLDER``."""

import argparse
import os
import statistics
import subprocess
import sys
from pathlib import Path

from benchmarks.timing import print_table

SHAPES = ((4096, 64), (8, 64, 32, 32))
BITS_PER_VALUE, ROUNDS = 2, 15
WORKER = """
import sys, time, torch, torch_gibq as gibq
torch.manual_seed(0)
train, z = torch.randn(2, *{shape})
layer = gibq.TrellisQuantizer(z.shape[1], {bits} * z[0].numel(), dim=1).fit(train)
for _ in sys.stdin:
    layer.compress(z)
    start = time.perf_counter()
    layer.compress(z)
    seconds = time.perf_counter() - start
    time.sleep(0.05)
    print(seconds, flush=True)
"""
"""Two versions of a package need a process each. It times one call for each line that it reads."""


def row(shape: tuple[int, ...], other: Path) -> tuple[object, ...]:
    def start(folder: Path) -> subprocess.Popen[str]:
        command, pipe = [sys.executable, "-c", WORKER.format(shape=shape, bits=BITS_PER_VALUE)], subprocess.PIPE
        environment = os.environ | {"PYTHONPATH": str(folder.resolve())}
        return subprocess.Popen(command, stdin=pipe, stdout=pipe, cwd=folder, env=environment, text=True)

    def turn(worker: subprocess.Popen[str]) -> float:
        print(file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    with start(Path(__file__).parents[1]) as first, start(other) as second:
        ours, theirs = map(statistics.median, zip(*[(turn(first), turn(second)) for _ in range(ROUNDS)], strict=True))
    return shape, f"{1e3 * ours:.1f}", f"{1e3 * theirs:.1f}", f"{theirs / ours:.1f}x"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    other = parser.parse_args().folder
    print_table("Trellis compress", ("Shape", "Ours (ms)", "Theirs (ms)", "Speed-up"), (row(s, other) for s in SHAPES))


if __name__ == "__main__":
    main()
