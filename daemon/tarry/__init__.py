"""Decide when to batch. These names are the whole library; every submodule is private."""

from tarry.core.adaptive import Adaptive
from tarry.core.batch import Batch
from tarry.core.batcher import Batcher
from tarry.core.durations import duration
from tarry.core.global_shift import GlobalShift
from tarry.core.line import Line
from tarry.core.offline import Schedule, optimum
from tarry.core.policies import Debounce, Envelope, Immediate, Window
from tarry.core.resources import Coverage, Fixed, Tree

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
