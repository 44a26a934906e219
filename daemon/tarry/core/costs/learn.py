"""Learning a model's weights from how long its commands take."""

import json
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from zlib import crc32

from tarry.core.batch import Batch
from tarry.core.costs.fit import HALF_LIFE, STREAK, Sample, dot, fading, fit
from tarry.core.costs.model import CostModel, LinearModel
from tarry.core.durations import LONGEST

REMEMBERED = 4 * HALF_LIFE  # commands
_REFIT_EVERY = 4  # commands, once there are `REMEMBERED`
_WORTH_A_CHANGE = 0.1  # of a usual batch's cost
_CERTAIN = 3  # standard errors; this is the higher bar only for an erratic handler
# What it takes to believe in a cost for each request, and to go on believing in it.
_EVIDENCE, _LASTING_EVIDENCE = 10.0, 2.0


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
        self._recent: deque[tuple[float, ...]] = deque(maxlen=REMEMBERED)  # (took, *counts[1:])
        self._measured: Sequence[int] = ()
        self._per_request = self._stale = False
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
        self.commands += 1
        self._stale = lazily
        if not lazily and (len(self._recent) < REMEMBERED or self.commands % _REFIT_EVERY == 0):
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
        recent = [[int(x) if x == int(x) else x for x in row] for row in self._recent]
        in_use = None if self.model is self._guess else self.model.weights
        state = [self._kind, self.commands, in_use, self._per_request, recent]
        return {"fit": json.dumps(state, separators=(",", ":"))}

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
        self._refit()

    def _is_sound(self, row: Sequence[float]) -> bool:
        whole = len(row) == len(self._guess.weights) + 3
        return whole and row[0] >= 1 and row[2] == 1 and all(0 <= x < 1e21 for x in row)

    def _refit(self) -> None:
        samples = [
            Sample(row[0] * self._worth, row[1], [x if x > 1e-9 else 0 for x in row[2:]])
            for row in self._recent
        ]
        evidence = _LASTING_EVIDENCE if self._per_request else _EVIDENCE
        try:
            found = fit(samples, [*self._guess.weights, 0], evidence)
            self._measured = _rounded(found.weights[:-1], samples)
        except (ArithmeticError, ValueError):  # durations too far apart for a float
            return
        if found.changed:  # the older ones timed another handler
            self._recent = deque([*self._recent][-STREAK:], REMEMBERED)
            self._refit()
            return
        self._per_request = found.weights[-1] > 0
        fades = fading(len(samples))
        old = [s.known + dot(self.model.weights, s.counts) for s in samples]
        new = [s.known + dot(self._measured, s.counts) for s in samples]
        moved = dot(fades, (abs(a - b) for a, b in zip(old, new, strict=True)))
        if moved > max(_WORTH_A_CHANGE * dot(fades, old), _CERTAIN * found.error * sum(fades)):
            self.model = self._guess.reweighted(self._measured)


def _rounded(weights: Sequence[float], samples: Sequence[Sample]) -> list[int]:
    """Whole microseconds, to three digits. The setup takes up the fractions of the others."""
    fractions = [0, *(weight % 1 for weight in weights[1:])]
    lost = sum(dot(fractions, sample.counts) for sample in samples) / len(samples)
    whole = [round(weights[0] + lost), *map(int, weights[1:])]
    return [min(round(weight, 3 - len(str(weight))), LONGEST) for weight in whole]
