"""Timing of contenders side by side, and Markdown tables of the results."""

import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence

PAUSE_SECONDS = 0.05
TURN_SECONDS = 0.03


def median_seconds(contenders: Mapping[str, Callable[[], object]], *, rounds: int = 7) -> dict[str, float]:
    """Return each contender's median time for one call, after a warm-up call.

    The contenders take turns, so a change in the machine's load falls on all of them alike. A turn starts
    with a pause, in which the last contender's threads stop spinning, and repeats a quick call.
    """
    for run in contenders.values():
        run()
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, run in contenders.items():
            time.sleep(PAUSE_SECONDS)
            deadline = time.perf_counter() + TURN_SECONDS
            while (start := time.perf_counter()) < deadline or not seconds[name]:
                run()
                seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(times) for name, times in seconds.items()}


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table under a heading, each row as soon as it is ready."""
    print(f"\n### {title}\n")
    print("| " + " | ".join(header) + " |")
    print("|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def print_ratios(title: str, peer: str, seconds: Mapping[str, Mapping[str, float]]) -> None:
    """Print how many times faster ``"ours"`` is than ``peer`` in each case, and the geometric mean.

    ``seconds`` maps the name of each case to its result from `median_seconds`.
    """
    ratios = {case: times[peer] / times["ours"] for case, times in seconds.items()}
    rows = [
        (case, f"{1e3 * times['ours']:.2f}", f"{1e3 * times[peer]:.2f}", f"{ratios[case]:.2f}x")
        for case, times in seconds.items()
    ]
    if len(rows) > 1:
        rows.append(("Geometric mean", "", "", f"{statistics.geometric_mean(ratios.values()):.2f}x"))
    print_table(title, ("Case", "Ours (ms)", f"{peer} (ms)", "Speed-up"), rows)
