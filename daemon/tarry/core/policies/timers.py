"""The plain timers: immediate, window and debounce."""

from dataclasses import dataclass

from tarry.core.batch import Caps
from tarry.core.costs.model import CostModel, Footprint
from tarry.core.durations import microseconds, spell
from tarry.core.key_state import KeyState
from tarry.core.policies.base import Memory, Policy, Rule


class _Timer(Policy, Rule):
    """A policy with no state is its own rule."""

    def start(self, model: CostModel, caps: Caps, memory: Memory) -> Rule:
        return self


@dataclass(frozen=True)
class Immediate(_Timer):
    """A policy that serves at once. Only requests with the same time share a service."""

    def __str__(self) -> str:
        return "immediate"

    def deadline(self, state: KeyState, now: int, footprint: Footprint) -> int:
        state.cause = "timer"
        return now


@dataclass(frozen=True)
class _Waiting(_Timer):
    """A timer with a length."""

    wait: int

    def __post_init__(self) -> None:
        microseconds("wait", self.wait)

    def __str__(self) -> str:
        return f"{type(self).__name__.lower()}:{spell(self.wait)}"


class Window(_Waiting):
    """A policy that serves `wait` microseconds after a batch's first request."""

    def deadline(self, state: KeyState, now: int, footprint: Footprint) -> int:
        state.cause = "timer"
        return state.opened + self.wait


class Debounce(_Waiting):
    """A policy that serves `wait` microseconds after a batch's last request."""

    def deadline(self, state: KeyState, now: int, footprint: Footprint) -> int:
        state.cause = "timer"
        return now + self.wait
