"""Decide when to batch. These names are the whole library; every submodule is private."""

from tarry.core.batch import Batch
from tarry.core.batcher import Batcher
from tarry.core.costs.line import Line
from tarry.core.costs.resources import Coverage, Fixed, Tree
from tarry.core.durations import duration
from tarry.core.optimum import Schedule, optimum
from tarry.core.policies.adaptive.policy import Adaptive
from tarry.core.policies.envelope import Envelope, GlobalShift
from tarry.core.policies.timers import Debounce, Immediate, Window

__all__ = [
    "Adaptive",
    "Batch",
    "Batcher",
    "Coverage",
    "Debounce",
    "Envelope",
    "Fixed",
    "GlobalShift",
    "Immediate",
    "Line",
    "Schedule",
    "Tree",
    "Window",
    "duration",
    "optimum",
]
