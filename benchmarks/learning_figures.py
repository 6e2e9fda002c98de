"""Tables, targets and the picture of error against depth, from the runs that `learning.py` has stored."""

import argparse
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from common import Targets, geometric_mean, print_table, rms
from learning import PLACE, stored

Runs = list[dict]
BY_CIRCUIT = ("varied", "depth", "sum", "other deep", "other wide")


def grouped(runs: Iterable[dict], key: Callable[[dict], object]) -> dict[object, Runs]:
    groups: dict[object, Runs] = {}
    for run in runs:
        groups.setdefault(key(run), []).append(run)
    return groups


def error(runs: Runs, field: str = "value") -> float:
    return rms(run[field] - run["ideal"] for run in runs)


def bars(runs: Runs) -> float:
    return rms(run["stderr"] for run in runs)


def coverage(runs: Runs) -> float:
    return float(np.mean([abs(run["value"] - run["ideal"]) <= 2 * run["stderr"] for run in runs]))


def plans(runs: Runs) -> tuple[float, str, float]:
    """`plan.shots_for` over the shots that were needed: its geometric mean, its range, and the share within 2."""
    ratios = np.array([run["planned"] for run in runs])
    return geometric_mean(ratios), f"{ratios.min():.2f}–{ratios.max():.2f}", float(np.mean(abs(np.log2(ratios)) <= 1))


def beside(runs: Runs, every: Runs) -> Runs:
    """The Estimator's runs on the same devices and circuits."""
    places = {tuple(run[key] for key in PLACE[:-1]) for run in runs}
    return [run for run in every if run["method"] == "Estimator" and tuple(run[key] for key in PLACE[:-1]) in places]


def print_summary(every: Runs) -> None:
    rows, ours = [], [run for run in every if "stderr" in run]
    groups = grouped(ours, lambda run: (run["suite"], run["circuit"] * (run["suite"] in BY_CIRCUIT), run["method"]))
    for name, runs in sorted(groups.items()):
        theirs = beside(runs, every)
        errors = error(runs, "raw"), error(runs, "rescaled"), error(theirs) if theirs else "", error(runs)
        rows.append((*name, len(runs), *errors, bars(runs), coverage(runs), *plans(runs)))
    errors = ["Raw", "Rescaled", "Estimator", "Ours", "Our error bars"]
    planned = ["Planned shots over needed", "Their range", "Within a factor of 2"]
    print_table(["Suite", "Circuit", "Method", "Runs", *errors, "Coverage", *planned], rows)


def check(every: Runs, targets: Targets) -> None:
    groups = grouped(every, lambda run: (run["suite"], run["method"]))
    for (suite, method), runs in groups.items():
        if method.startswith("learn") and len(runs) >= 12:  # fewer runs say nothing of a coverage
            least = 0.85 if "ten times" in method else 0.9 if "rough" in suite else 0.88
            targets.check(f"{suite}, {method}: coverage", coverage(runs), least=least)
    wide = (run for run in every if run["suite"] in BY_CIRCUIT and "planned" in run)
    for (circuit, method), runs in grouped(wide, lambda run: (run["circuit"], run["method"])).items():
        targets.check(f"{circuit}, {method}: planned shots over needed", plans(runs)[0], least=0.5, most=2)
    for suite, most, widest in (("other deep", 0.007, 1.5), ("other rough", 0.0065, 1.4)):
        if runs := groups.get((suite, "learn")):
            targets.check(f"{suite}: RMS error", error(runs), most=most)
            targets.check(f"{suite}: error bars over errors", bars(runs) / error(runs), most=widest)
            if suite == "other deep" and (theirs := beside(runs, every)):
                targets.check(f"{suite}: RMS error over the Estimator's", error(runs) / error(theirs), most=0.6)


def draw(every: Runs, path: Path) -> None:
    from matplotlib.figure import Figure

    ours = [run for run in every if (run["suite"], run["method"]) == ("depth", "learn")]
    by_depth = dict(sorted(grouped(ours, lambda run: int(run["circuit"].split()[0])).items()))
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    for label, colour, of_runs in (
        ("Raw", "grey", lambda runs: error(runs, "raw")),
        ("IBM's Estimator, resilience level 2", "tab:orange", lambda runs: error(beside(runs, every))),
        ("qnec.mitigate(learn=True)", "tab:blue", error),
    ):
        axes.semilogy(list(by_depth), list(map(of_runs, by_depth.values())), "o-", color=colour, label=label)
    runs = min(map(len, by_depth.values()))
    axes.set(xlabel="Kicked Ising steps", ylabel=f"RMS error of ⟨Z⟩ over {runs} runs", xticks=list(by_depth))
    axes.set_title("Simulated: 60 qubits with hidden noise, 400,000 shots in all", fontsize=11)
    axes.legend(frameon=False, loc="center left", bbox_to_anchor=(0, 0.6), fontsize=9)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--store", type=Path, default=Path("figures/learning.jsonl"))
    parser.add_argument("--picture", type=Path, help="draw the depth suite into this file")
    options, targets = parser.parse_args(), Targets()
    every = stored(options.store)
    print_summary(every)
    if options.picture:
        draw(every, options.picture)
    check(every, targets)
    targets.finish()


if __name__ == "__main__":
    main()
