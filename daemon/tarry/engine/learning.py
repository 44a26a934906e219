"""The costs and policy state that a stream learns as it runs, and their journal record."""

from collections.abc import Mapping
from hashlib import blake2b
from typing import Any

from tarry.config.settings import Stream
from tarry.core.costs.learn import Learner
from tarry.core.costs.model import CostModel, LinearModel
from tarry.core.policies.base import Memory
from tarry.engine.records import ChangeBuffer, Learned

_COST = "cost."  # The prefix of the keys in the learner's memory.
_WORK = "cost"  # The key for a digest of the destination that the learner timed.


def work_digest(stream: Stream) -> str:
    """A digest of the keys that say where commands go. The journal stores it."""
    work = repr([stream.meaning.get(key) for key in ("run", "post", "publish", "done")])
    return blake2b(work.encode(errors="replace"), digest_size=8).hexdigest()


class Learning:
    """The memory of a stream's policy, and the costs measured from its handler's durations."""

    def __init__(self, stream: Stream, memory: Memory, changes: ChangeBuffer) -> None:
        self.memory = dict(memory)
        self.learner: Learner | None = None
        self._changes = changes
        self._record: int | None = None
        self.reconfigure(stream)

    @property
    def model(self) -> CostModel:
        """The cost model that new batches use."""
        return self.learner.model if self.learner and self._stream.learn else self._stream.cost

    def reconfigure(self, stream: Stream) -> None:
        """Apply a new config. If the destination has changed, forget the measurements."""
        self._stream = stream
        if not stream.start_limits.handler or not Learner.suits(stream.cost):
            self.learner = None
            return
        digest = work_digest(stream)
        if self.memory.get(_WORK) != digest:
            self.memory = {k: v for k, v in self.memory.items() if not k.startswith(_COST)}
            self.memory[_WORK], self.learner = digest, None
        if self.learner is None:
            own = {k.removeprefix(_COST): v for k, v in self.memory.items() if k.startswith(_COST)}
            self.learner = Learner(stream.cost, stream.worth, own)

    def summary(self) -> dict[str, Any] | None:
        """The keys of `cost` as they are in use and as measured, with the number of commands.

        Each table is complete except for `edges` and `weights`, so it can replace the one in the
        config.
        """
        model = self.model
        if not self.learner or not isinstance(model, LinearModel):
            return None
        stream = self._stream
        commands = self.learner.commands
        measured = self.learner.measured()

        def table(weights: Mapping[str, object]) -> dict[str, object]:
            learn = {"learn": True} if stream.learn else {}
            worth = {"worth": stream.worth} if stream.worth != 1 else {}
            return {"model": stream.model_name, **weights, **learn, **worth} if weights else {}

        return {"commands": commands, "in_use": table(model.written()), "measured": table(measured)}

    def save(self, of_policy: Memory) -> None:
        of_costs = self.learner.memory() if self.learner else {}
        memory = {**self.memory, **of_policy, **{_COST + k: v for k, v in of_costs.items()}}
        if memory and (memory != self.memory or self._record is None):
            self.memory = memory
            self._record = self._changes.replace(self._record, Learned(self._stream.name, memory))

    def close(self) -> Memory:
        self._changes.drop(self._record)
        return self.memory
