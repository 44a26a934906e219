"""Runs the paper's hard inputs, and writes tables in Markdown and a plot.

    .venv/bin/python -m benchmarks.paper [PLOT]

Every figure is a ratio of costs, and the same on any machine.
"""

import math
import sys
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from benchmarks.hard_inputs import LINE, adversary, bursts, equalizer, ladder
from tarry import Envelope, Immediate, optimum
from tarry.replay.simulate.baselines import balance, max_balance
from tests.support.cases import run, total

PLOT = Path(__file__).resolve().parents[1] / "docs" / "images" / "lower-bounds.png"
COLOURS = {"envelope": "#0072b2", "global-shift": "#009e73"}


class Experiment(NamedTuple):
    title: str
    size: str
    rows: dict[int, dict[str, float]]  # by size; the last column is from the paper's formulas
    limit: tuple[str, float] | None = None
    log_ratio: bool = False


def cost(policy, requests):
    return total(run(LINE, requests, policy))


def best(requests):
    return optimum(LINE, requests).cost


def ratios(baseline, requests):
    least = best(requests)
    batches = baseline(LINE, [(time, LINE.footprint(position)) for time, position in requests])
    return {
        baseline.__name__.replace("_", "-"): total(batches) / least,
        "envelope": cost(Envelope(), requests) / least,
    }


def deterministic():
    rows = {}
    for count in (2, 4, 8, 16, 64, 256, 1024):
        requests = adversary(Envelope(), count)
        ratio = cost(Envelope(), requests) / best(requests)
        rows[count] = {"envelope": ratio, "lower bound": 2 - 1 / count}
    return Experiment("No deterministic policy beats 2", "requests", rows, ("2", 2))


def expected(cost, steps, most):
    """The mean of `cost` over the equalizer, with no sampling.

    At one location, the optimum and each envelope pay for every gap apart from the others. So the
    inputs of at most two requests tell what a gap adds, and the mean number of gaps does the rest.
    """
    pairs = list(equalizer(steps, 2))
    goes_on = sum(chance for chance, requests in pairs if requests[1:])
    alone = cost(pairs[0][1])
    added = sum(chance * cost(requests) for chance, requests in pairs) - alone
    return alone + added * sum(goes_on**n for n in range(most - 1))


def shifts(steps):
    """Θ as pairs of chance and mean, one between each two steps. There, cost is linear in θ."""
    for low, high in pairwise(step / steps for step in range(steps + 1)):
        mass = math.exp(high) - math.exp(low)
        yield mass / (math.e - 1), (high * math.exp(high) - low * math.exp(low)) / mass - 1


def randomized():
    rows = {}
    for steps in (2, 4, 8, 16, 64):
        least = expected(best, steps, steps)
        shifted = sum(
            chance * expected(partial(cost, Envelope(theta)), steps, steps)
            for chance, theta in shifts(steps)
        )
        goes_on = 1 - (1 - 1 / steps) ** steps
        reached = [goes_on**n for n in range(steps)]
        rows[steps] = {
            "global-shift": shifted / least,
            "immediate": float(expected(partial(cost, Immediate()), steps, steps) / least),
            "lower bound": sum(reached) / (goes_on * sum(reached[:-1]) + reached[-1]),
        }
    limit = ("e/(e − 1)", math.e / (math.e - 1))
    return Experiment("No randomized policy beats e/(e − 1)", "steps", rows, limit)


def additive():
    rows = {
        size**2: ratios(balance, bursts(size)) | {"16/21 × √N": 16 / 21 * size}
        for size in (4, 8, 16, 32, 64, 128)
    }
    return Experiment("Balance grows as √N", "requests, N", rows, log_ratio=True)


def logarithmic():
    rows = {}
    for height in range(2, 13, 2):
        requests, top = ladder(height), 2**height
        lengths = ((height + 1) * 4 * top**2 / (top + 1) - (2 * top - 1)) / 2
        rows[len(requests)] = ratios(max_balance, requests) | {"lower bound": lengths / (2 * top)}
    return Experiment("Max-Balance grows as log N", "requests, N", rows)


def table(experiment):
    columns = list(next(iter(experiment.rows.values())))
    lines = [[experiment.size, *columns], ["---:"] * (len(columns) + 1)]
    for size, row in experiment.rows.items():
        lines.append([f"{size:,}", *(f"{ratio:.3f}" for ratio in row.values())])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def plot(experiments, file):
    figure = Figure(figsize=(9, 6.6), dpi=120)
    figure.set_layout_engine("constrained", w_pad=0.12, h_pad=0.12)
    for axes, experiment in zip(figure.subplots(2, 2).flat, experiments, strict=True):
        sizes, rows = list(experiment.rows), experiment.rows.values()
        *policies, formula = experiment.rows[sizes[0]]
        for name in policies:
            colour = COLOURS.get(name, "#d55e00")
            axes.plot(sizes, [row[name] for row in rows], "o-", ms=4, color=colour, label=name)
        axes.plot(sizes, [row[formula] for row in rows], "--", color="#333333", label=formula)
        if experiment.limit:
            name, limit = experiment.limit
            axes.axhline(limit, color="#888888", linestyle=":", label=name)
        axes.set(xscale="log", xlabel=experiment.size, ylabel="cost ÷ optimum")
        if experiment.log_ratio:
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter("{x:g}")
        if sizes[-1] < 100:
            axes.set_xticks(sizes)
            axes.set_xticks([], minor=True)
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.set_title(experiment.title, loc="left", fontweight="bold", fontsize=11)
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False)
    figure.savefig(file, metadata={"Software": None})


def main():
    experiments = [deterministic(), randomized(), additive(), logarithmic()]
    for experiment in experiments:
        print(f"{experiment.title}\n\n{table(experiment)}\n")
    file = Path(sys.argv[1]) if sys.argv[1:] else PLOT
    plot(experiments, file)
    print(f"The plot is in {file}", file=sys.stderr)


if __name__ == "__main__":
    main()
