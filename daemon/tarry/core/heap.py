"""A priority queue in which each key has at most one entry."""

import heapq
from collections.abc import Hashable
from itertools import count
from typing import Generic, TypeVar

K = TypeVar("K", bound=Hashable)
P = TypeVar("P")


class KeyedHeap(Generic[K, P]):
    """Keys ordered by priority, lowest first. Equal priorities keep the order of their `set`.

    Removing an entry from the middle of a heap is slow. So an entry that is replaced or discarded
    stays in the heap, and is skipped when it reaches the top.
    """

    __slots__ = ("_heap", "_live", "_order")

    def __init__(self) -> None:
        self._heap: list[tuple[P, int, K]] = []
        self._live: dict[K, tuple[P, int, K]] = {}
        self._order = count()

    def __len__(self) -> int:
        return len(self._live)

    def get(self, key: K) -> P | None:
        """The key's priority, if it has an entry."""
        entry = self._live.get(key)
        return None if entry is None else entry[0]

    def set(self, key: K, priority: P) -> None:
        if len(self._heap) > 2 * len(self._live) + 16:
            self._heap = sorted(self._live.values())
        entry = self._live[key] = (priority, next(self._order), key)
        heapq.heappush(self._heap, entry)

    def discard(self, key: K) -> None:
        self._live.pop(key, None)

    def first(self) -> tuple[P, K] | None:
        """The lowest priority and its key."""
        heap = self._heap
        while heap:
            entry = heap[0]
            if self._live.get(entry[2]) is entry:
                return entry[0], entry[2]
            heapq.heappop(heap)
        return None
