"""What the benchmarks share: the demos' circuits, timing, and a table of figures beside their targets."""

import gc
import math
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "demos"))

import circuits  # noqa: E402

__all__ = ["Targets", "circuits", "geometric_mean", "print_table", "rms", "seconds", "timed"]


def timed(call: Callable[[], object], clock: Callable[[], float] = time.process_time) -> tuple[object, float]:
    """One call's result and time."""
    gc.collect()  # or a short call may pay for sweeping up what came before it
    start = clock()
    return call(), clock() - start


def seconds(call: Callable[[], object], repeats: int = 3) -> float:
    """The shortest of some runs, after one that fills the caches."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times[1:] or times)


def geometric_mean(values: Iterable[float]) -> float:
    logs = [math.log(value) for value in values]
    return math.exp(sum(logs) / len(logs))


def rms(values: Iterable[float]) -> float:
    squares = [value**2 for value in values]
    return math.sqrt(sum(squares) / len(squares))


def print_table(header: list[str], rows: Iterable[Iterable[object]]) -> None:
    """As Markdown, ready for the docs."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row) + " |")


class Targets:
    def __init__(self) -> None:
        self._rows: list[tuple[str, str, str, str]] = []

    def check(self, name: str, value: float, least: float = -math.inf, most: float = math.inf) -> None:
        bounds = [f"≥ {least:g}"] * math.isfinite(least) + [f"≤ {most:g}"] * math.isfinite(most)
        shown = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
        self._rows.append((name, shown, " and ".join(bounds), "met" if least <= value <= most else "MISSED"))
        print(*self._rows[-1], sep="  ", file=sys.stderr)

    def finish(self) -> None:
        print_table(["Figure", "Measured", "Target", ""], self._rows)
        sys.exit(any(row[-1] != "met" for row in self._rows))
