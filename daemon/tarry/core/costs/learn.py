"""Learning a model's weights from how long its commands take.

A fit of recent durations gives the weights. Two cases need more than that:

- The estimate shapes the batches that it is fitted to. If all recent batches are large, the time
  for each request looks like setup, and a higher setup makes the batches larger still. So the
  durations of the smallest batches are kept for good, and they limit the weights.
- If the durations are erratic, their median jumps between extremes. The fit then aims at the mean.
"""

import json
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from statistics import median
from zlib import crc32

from tarry.core.batch import Batch
from tarry.core.costs.fit import (
    HALF_LIFE,
    STREAK,
    Fit,
    Sample,
    dot,
    fading,
    fit,
    follows_last_count,
)
from tarry.core.costs.model import CostModel, LinearModel
from tarry.core.durations import LONGEST

REMEMBERED = 4 * HALF_LIFE  # commands
# Once `REMEMBERED` commands are known, a fit is made after every few commands. A fit itself takes
# some milliseconds, so a handler that is about as quick gets fewer fits.
_REFIT_EVERY = 4
_REFIT_QUICK_EVERY = 16
_QUICK = 25_000  # Microseconds.
_WORTH_A_CHANGE = 0.1  # of a usual batch's cost
_CERTAIN = 3  # standard errors; this is the higher bar only for a noisy handler
_CERTAIN_OF_MEAN = 1.5  # The mean is rough, and a higher bar would keep a poor first one.
# What it takes to believe in a cost for each request, and to go on believing in it.
_EVIDENCE, _LASTING_EVIDENCE = 10.0, 2.0
# The share of far-off durations at which a handler becomes erratic, and at which it stays so.
_ERRATIC, _STILL_ERRATIC = 0.25, 0.08
_SMALLEST = 8  # How many of the smallest batches are kept.
_HEADROOM = 1.5  # How far the weights may overstate the duration of those batches.

Row = tuple[float, ...]  # A duration, the cost of the named parts, the counts, and the requests.


class Learner:
    """The costs that a handler's durations show, starting from a `model` that is a guess.

    A second of the handler's time costs `worth` seconds. What each request adds to a duration is
    fitted too, and then left out, since no schedule can save it.
    """

    def __init__(self, model: CostModel, worth: float, memory: Mapping[str, str]) -> None:
        if not isinstance(model, LinearModel):
            raise TypeError(f"{type(model).__name__} has no weights to learn")
        self.model = model  # to batch by: the same object until a fit differs enough
        self.commands = 0
        self._guess, self._worth = model, worth
        # Counts outlive a reload in the journal. This tells which of them mean what ours do.
        meaning = [type(model).__name__, len(model.weights), sorted(model.named.items())]
        self._kind = crc32(json.dumps(meaning).encode())
        self._recent: deque[Row] = deque(maxlen=REMEMBERED)
        self._smallest: list[Row] = []
        self._measured: Sequence[int] = ()
        self._per_request = self._erratic = self._stale = False
        with suppress(ValueError, TypeError, KeyError, RecursionError):
            self._recall(memory)

    @staticmethod
    def suits(model: CostModel) -> bool:
        return isinstance(model, LinearModel)

    def counts(self, batch: Batch) -> tuple[float, ...]:
        """What `observe` needs to know of a batch."""
        named, counts = self._guess.counts(batch.service)
        return tuple(map(float, (self._kind, named, *counts, batch.count)))

    def observe(self, counts: Sequence[float], took: int, *, lazily: bool = False) -> None:
        """Learn from a command that succeeded in `took` microseconds.

        `lazily` leaves the fit until `measured` is asked, for a stream that does not batch by it.
        """
        row = (max(took, 1), *counts[1:])
        if not counts or counts[0] != self._kind or not self._is_sound(row):
            return
        self._recent.append(row)
        if self.commands == 1 and _HEADROOM * row[0] < self._recent[0][0]:
            self._smallest.clear()  # The first command was slow, probably because of cold caches.
        self._keep_if_small(row)
        self.commands += 1
        self._stale = lazily
        every = _REFIT_QUICK_EVERY if took < _QUICK else _REFIT_EVERY
        if not lazily and (len(self._recent) < REMEMBERED or self.commands % every == 0):
            self._refit()

    def measured(self) -> dict[str, str | list[str]]:
        """The latest fit, as the keys of a `cost` table. Empty until a command is done."""
        if self._stale:
            self._stale = False
            self._refit()
        return self._guess.reweighted(self._measured).written() if self._measured else {}

    def memory(self) -> dict[str, str]:
        """What a later learner needs to go on from here."""
        if not self.commands:
            return {}
        in_use = None if self.model is self._guess else self.model.weights
        state = [self._kind, self.commands, in_use, self._per_request, _written(self._recent)]
        checks = [self.commands, self._erratic, _written(self._smallest)]
        return {
            "fit": json.dumps(state, separators=(",", ":")),
            "checks": json.dumps(checks, separators=(",", ":")),
        }

    def _recall(self, memory: Mapping[str, str]) -> None:
        kind, commands, in_use, per_request, recent = json.loads(memory["fit"])
        if kind != self._kind or not recent or not all(map(self._is_sound, recent)):
            return
        if type(commands) is not int or commands < len(recent):
            return
        if in_use is not None:
            if len(in_use) != len(self._guess.weights) or max(in_use) > LONGEST:
                return
            self.model = self._guess.reweighted(in_use)
        self.commands, self._per_request = commands, bool(per_request)
        self._recent.extend(map(tuple, recent))
        smallest = self._recent.copy()
        with suppress(ValueError, TypeError, KeyError, RecursionError):
            # Release 1.1 does not write this key, and leaves an outdated one as it is.
            written_at, erratic, rows = json.loads(memory["checks"])
            if written_at == commands and rows and all(map(self._is_sound, rows)):
                self._erratic, smallest = bool(erratic), deque(map(tuple, rows))
        for row in smallest:
            self._keep_if_small(row)
        self._refit()

    def _keep_if_small(self, row: Row) -> None:
        rows = [*self._smallest, row]
        fewest = min(each[-1] for each in rows)
        self._smallest = [each for each in rows if each[-1] <= 2 * fewest][-_SMALLEST:]

    def _is_sound(self, row: Sequence[float]) -> bool:
        whole = len(row) == len(self._guess.weights) + 3
        return whole and row[0] >= 1 and row[2] == 1 and all(0 <= x < 1e21 for x in row)

    def _sample(self, row: Row) -> Sample:
        return Sample(row[0] * self._worth, row[1], [x if x > 1e-9 else 0 for x in row[2:]])

    def _refit(self) -> None:
        samples = [self._sample(row) for row in self._recent]
        try:
            found = self._fit(samples)
            self._measured = _rounded(self._limited(found), samples)
        except (ArithmeticError, ValueError):  # The durations are too far apart for a float.
            return
        if found.changed:
            self._forget_the_old_handler()
            self._refit()
            return
        self._per_request = found.weights[-1] > 0
        fades = fading(len(samples))
        old = [s.known + dot(self.model.weights, s.counts) for s in samples]
        new = [s.known + dot(self._measured, s.counts) for s in samples]
        moved = dot(fades, (abs(a - b) for a, b in zip(old, new, strict=True)))
        # The fit's error is for its own weights, which the smallest batches may have cut.
        error = min(found.error * sum(fades), max(dot(fades, old), dot(fades, new)) / 4)
        certain = _CERTAIN_OF_MEAN if self._erratic else _CERTAIN
        if moved > max(_WORTH_A_CHANGE * dot(fades, old), certain * error):
            self.model = self._guess.reweighted(self._measured)

    def _fit(self, samples: Sequence[Sample]) -> Fit:
        guess = [*self._guess.weights, 0]
        evidence = _LASTING_EVIDENCE if self._per_request else _EVIDENCE
        if len(guess) == 2 and follows_last_count(samples):
            # A fit stays close to its guess at first, so guess that setup is the smaller part.
            guess, evidence = [1, 10], 0
        found = fit(samples, guess, evidence)
        if self._erratic:
            self._erratic = found.far_off >= _STILL_ERRATIC
        else:  # Four stalls among the first few commands are no pattern.
            self._erratic = found.far_off >= max(_ERRATIC, 4.5 / len(samples))
        if self._erratic and not found.changed:
            return fit(samples, guess, evidence, to_mean=True)._replace(changed=False)
        return found

    def _limited(self, found: Fit) -> list[float]:
        """The fitted weights, scaled down if the smallest batches took much less than they say."""
        weights = found.weights[:-1]
        if found.flat:
            return weights
        usual_size = median(row[-1] for row in [*self._recent][-STREAK:])
        scales = []
        for sample in map(self._sample, self._smallest):
            fitted, size = dot(weights, sample.counts), sample.counts[-1]
            if size >= usual_size or not fitted:
                return weights
            allowed = _HEADROOM * (sample.cost - sample.known)
            if allowed < fitted:
                # The excess is the time of the extra requests. This batch's own took as long each.
                per_request = (fitted - allowed) / (usual_size - size)
                allowed = max(allowed - size * per_request, allowed / 10)
            scales.append(allowed / fitted)
        scale = max(scales, default=1)
        return [scale * weight for weight in weights] if 0 < scale < 1 else weights

    def _forget_the_old_handler(self) -> None:
        """Keep only the latest commands, which show that the handler has changed."""
        rows = [*self._recent]
        before, after = rows[-2 * STREAK : -STREAK], rows[-STREAK:]

        def growth(column: int) -> float:
            return median(it[column] for it in after) / (median(it[column] for it in before) or 1)

        # A rise that larger batches cannot explain would also have slowed the smallest batches.
        slower = growth(0) / max(growth(-1), 1)
        if slower > 1:
            self._smallest = [
                row if row in after else (row[0] * slower, *row[1:]) for row in self._smallest
            ]
        self._recent = deque(after, REMEMBERED)
        self._erratic = False


def _written(rows: Iterable[Row]) -> list[list[float]]:
    return [[int(x) if x == int(x) else x for x in row] for row in rows]


def _rounded(weights: Sequence[float], samples: Sequence[Sample]) -> list[int]:
    """Whole microseconds, to three digits. The setup takes up the fractions of the others."""
    fractions = [0, *(weight % 1 for weight in weights[1:])]
    lost = sum(dot(fractions, sample.counts) for sample in samples) / len(samples)
    whole = [round(weights[0] + lost), *map(int, weights[1:])]
    if not any(whole):
        whole[0] = 1  # Otherwise every request would count as free.
    return [min(round(weight, 3 - len(str(weight))), LONGEST) for weight in whole]
