"""Where the paper's studies put their figures and numbers."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure


@dataclass(frozen=True)
class Row:
    quantity: str
    paper: str
    ours: Sequence[float]


@dataclass
class Study:
    folder: Path
    small: bool
    rows: list[Row] = field(default_factory=list)

    def compare(self, quantity: str, paper: str, *ours: float) -> None:
        self.rows.append(Row(quantity, paper, ours))

    @contextmanager
    def figure(self, name: str, rows: int, columns: int) -> Iterator[Any]:
        figure = Figure(figsize=(4.2 * columns, 3.2 * rows), layout="constrained")
        yield figure.subplots(rows, columns, squeeze=False)
        for axes in figure.axes:
            if axes.get_legend_handles_labels()[0]:
                axes.legend(fontsize="small")
        figure.savefig(self.folder / f"{name}.png", dpi=50 if self.small else 110)


def draw_gain(column: Any, x: Any, values: Sequence[Any], label: str, x_label: str, title: str) -> np.ndarray:
    """Ideal, raw and mitigated values above, and their RT_QEM below, which is returned."""
    ideal, raw, mitigated = (np.broadcast_to(value, len(x)) for value in values)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = abs(raw - ideal) / abs(mitigated - ideal)
    (line,) = column[0].plot(x, mitigated, ".-", label=f"{label} mitigated")
    column[0].plot(x, raw, ":", color=line.get_color(), label=f"{label} raw")
    column[0].plot(x, ideal, "k--", linewidth=0.8)
    column[0].set(title=title)
    column[1].semilogy(x, ratio, ".-", color=line.get_color())
    column[1].axhline(1, color="black", linewidth=0.8)
    column[1].set(xlabel=x_label, ylabel="RT_QEM")
    return ratio
