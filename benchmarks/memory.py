"""The peak memory of this process, as Linux reports it. Unlike ``getrusage``, it leaves out the parent's peak."""

from pathlib import Path


def peak_megabytes() -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if "VmHWM" in line) / 1e3
