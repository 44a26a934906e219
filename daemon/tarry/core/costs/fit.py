"""A fit of weights to noisy costs: non-negative least squares, robust and fading.

Errors count in proportion to the cost, as a handler's noise does. The usual fit ignores rare
outliers, such as stalls. If outliers are common, as when half the runs have nothing to do, they are
part of the cost, and the fit must aim at the mean instead.
"""

from collections.abc import Callable, Iterable, Sequence
from math import expm1, inf, log, sqrt
from operator import mul
from typing import NamedTuple

HALF_LIFE = 24  # samples after which one counts half
STREAK = 8  # so many unusual samples in a row are no accident
_OUTLIER = 2.5  # deviations past which a sample pulls ever less
_ASSUMED_NOISE, _ASSUMED_SAMPLES = 0.2, 4  # so that the first few samples never look exact
_DOUBT = 0.3  # how far off the guess may be about one weight's share of the cost
_SLIGHT = 0.05  # a change this small can be left to fade in
_ROUNDS = 5
_FLAT = 100  # This much spread fixes the last count's share of the cost to within a tenth.
_FAR_OFF = log(5)  # A sample is far off if it is five times above or below its fitted cost.

Vector = Sequence[float]


class Sample(NamedTuple):
    """One measured cost, which should be `known` plus each weight times its count."""

    cost: float
    known: float
    counts: Vector


class Fit(NamedTuple):
    """Weights, and how well the samples determine the cost that they give."""

    weights: list[float]
    error: float  # the standard error of a usual sample's cost, without the last weight
    changed: bool  # whether the latest `STREAK` samples stand apart from the rest
    far_off: float  # the share of the samples that are far from their fitted cost
    flat: bool  # whether the last count varies enough to show that it has no weight


def fit(samples: Sequence[Sample], guess: Vector, evidence: float, *, to_mean: bool = False) -> Fit:
    """The weights that best explain the samples, which come oldest first.

    Only the proportions of `guess` matter: they decide what the samples leave open. The last
    weight stays 0 unless it explains more than `evidence` samples' worth of squared noise.
    With `to_mean`, every sample counts in full, however old or unusual it is.
    """
    if to_mean:
        samples = _without_extremes(samples)
    fades = [1.0] * len(samples) if to_mean else fading(len(samples))
    total = sum(fades)
    # Unpacking a generator here would slowly fill CPython's free lists with 3 MB of tuples.
    columns = list(zip(*[sample.counts for sample in samples], strict=True))
    middle = _mean if to_mean else _median
    usual = middle([sample.cost for sample in samples], fades)
    weights = prior = _scaled(guess, samples, fades, middle)
    sizes = [dot(fades, map(mul, column, column)) / total / usual**2 for column in columns]
    used = [j for j, size in enumerate(sizes) if size]
    targets = [sample.cost - sample.known for sample in samples]

    for _ in range(_ROUNDS):
        costs = [max(s.known + dot(weights, s.counts), usual / 100) for s in samples]
        errors = [log(sample.cost / cost) for sample, cost in zip(samples, costs, strict=True)]
        if to_mean:
            seen = sqrt(_mean([expm1(error) ** 2 for error in errors], fades))
        else:
            seen = 1.48 * _median([*map(abs, errors)], fades)  # This estimates a normal deviation.
        variance = total * seen**2 + _ASSUMED_SAMPLES * _ASSUMED_NOISE**2
        variance /= total + _ASSUMED_SAMPLES
        far = inf if to_mean else _OUTLIER * sqrt(variance)
        trust = [
            fade * (_belief(error, far) / cost) ** 2 / variance
            for fade, error, cost in zip(fades, errors, costs, strict=True)
        ]
        gram = [[0.0] * len(columns) for _ in columns]
        moments = [0.0] * len(columns)
        for j in used:
            trusted = list(map(mul, trust, columns[j]))
            pull = sizes[j] / _DOUBT**2
            for k in used[used.index(j) :]:
                gram[j][k] = gram[k][j] = dot(trusted, columns[k])
            gram[j][j] += pull
            moments[j] = dot(trusted, targets) + pull * prior[j]
        weights = _least_squares(gram, moments, used)

    plain = _least_squares(gram, moments, [j for j in used if j != len(columns) - 1])
    if dot(weights, moments) - dot(plain, moments) < evidence:
        weights = plain
    counts = [*(dot(fades, column) / total for column in columns[:-1]), 0]
    error = sqrt(abs(dot(counts, _solve(gram, counts, [j for j in used if weights[j]]))))
    weights = [weight if j in used else prior[j] for j, weight in enumerate(weights)]
    far_off = _mean([abs(error) > _FAR_OFF for error in errors], fades)
    flat = not weights[-1] and _spread(columns[-1], fades) > _FLAT * variance
    return Fit(weights, error, _has_changed(errors), far_off, flat)


def follows_last_count(samples: Sequence[Sample]) -> bool:
    """Whether the costs are much closer to a multiple of the last count than to a constant."""

    def scatter(values: Vector) -> float:
        logs = sorted(map(log, values))
        deviations = sorted(abs(it - logs[len(logs) // 2]) for it in logs)
        return sum(deviations[:-1])  # One stall or cold start does not count.

    each = [sample.cost / max(sample.counts[-1], 1) for sample in samples]
    return scatter([sample.cost for sample in samples]) > 2 * scatter(each) + _ASSUMED_NOISE


def fading(samples: int) -> list[float]:
    """How much each of so many samples counts, oldest first."""
    return [0.5 ** (age / HALF_LIFE) for age in reversed(range(samples))]


def dot(left: Iterable[float], right: Iterable[float]) -> float:
    total: float = sum(map(mul, left, right))
    return total


def _without_extremes(samples: Sequence[Sample]) -> list[Sample]:
    """The samples, with the costs limited so that a single stall cannot dominate their mean."""
    costs = sorted(sample.cost for sample in samples)
    most = 3 * costs[-1 - len(costs) // 20]
    return [sample._replace(cost=min(sample.cost, most)) for sample in samples]


def _spread(counts: Vector, fades: Vector) -> float:
    """The sum of the squared deviations of the counts from their mean, relative to that mean."""
    mean = _mean(counts, fades) or 1
    return dot(fades, (min((count / mean - 1) ** 2, 1) for count in counts))


def _scaled(
    guess: Vector,
    samples: Sequence[Sample],
    fades: Vector,
    middle: Callable[[Vector, Vector], float],
) -> list[float]:
    """The guess, made as large as the samples. Where it gives them no cost, a setup stands in."""
    if not all(dot(guess, sample.counts) for sample in samples):
        guess = [max(guess[0], max(guess) / 10, 1), *guess[1:]]
    scale = middle([(s.cost - s.known) / dot(guess, s.counts) for s in samples], fades)
    return [max(scale, 0) * weight for weight in guess]


def _belief(error: float, far: float) -> float:
    """1 for a sample whose log-error is within `far`, and less the further its cost is beyond."""
    if error > far:
        return expm1(far) / expm1(error)
    return far / -error if error < -far else 1


def _has_changed(errors: Vector) -> bool:
    latest, earlier = errors[-STREAK:], sorted(errors[:-STREAK])
    if len(earlier) < STREAK:
        return False
    fifth = len(earlier) // 5
    return min(latest) > earlier[-1 - fifth] + _SLIGHT or max(latest) < earlier[fifth] - _SLIGHT


def _mean(values: Vector, weights: Vector) -> float:
    return dot(values, weights) / sum(weights)


def _median(values: Vector, weights: Vector) -> float:
    """The weighted median, erring low, because a handler is more often slow than fast."""
    ranked = sorted(zip(values, weights, strict=True))
    left = 0.48 * sum(weights)
    for value, weight in ranked:
        left -= weight
        if left <= 0:
            return value
    return ranked[-1][0]


def _least_squares(gram: Sequence[Vector], moments: Vector, allowed: list[int]) -> list[float]:
    """The w ≥ 0 that minimizes w·gram·w − 2·w·moments, by Murty's pivoting."""
    free = set(allowed)
    for _ in range(4 * len(allowed) + 1):  # in floats, a weight near 0 could go in and out for ever
        weights = _solve(gram, moments, sorted(free))
        wrong = [
            j
            for j in allowed
            if (weights[j] < 0 if j in free else dot(gram[j], weights) < moments[j])
        ]
        if not wrong:
            break
        free ^= {wrong[-1]}
    return [max(weight, 0.0) for weight in weights]


def _solve(gram: Sequence[Vector], moments: Vector, free: list[int]) -> list[float]:
    """Gauss-Jordan elimination for the `free` weights. Such a matrix needs no row swaps."""
    rows = [[*(gram[j][k] for k in free), moments[j]] for j in free]
    for i in range(len(rows)):
        pivot = [value / rows[i][i] for value in rows[i]]
        rows = [[a - row[i] * b for a, b in zip(row, pivot, strict=True)] for row in rows]
        rows[i] = pivot
    solved = {j: row[-1] for j, row in zip(free, rows, strict=True)}
    return [solved.get(j, 0.0) for j in range(len(moments))]
