"""The streams' next deadlines, so that a step's work follows the streams that are active."""

import heapq
from collections.abc import Iterable

from tarry.engine.stream_state import StreamState


class Alarms:
    """A heap of streams by deadline. An entry may be early, and is put right when it surfaces."""

    def __init__(self) -> None:
        self.touched: dict[StreamState, None] = {}  # those whose deadline may have come forward
        self._heap: list[tuple[int, str]] = []
        self._set: dict[str, tuple[int, StreamState]] = {}  # each stream's one live entry

    def first(self) -> tuple[int, StreamState] | None:
        for state in self.touched:
            self._arm(state)
        self.touched.clear()
        heap = self._heap
        while heap:
            time, name = heap[0]
            live = self._set.get(name)
            if live and live[0] == time == live[1].next_deadline():
                return live
            heapq.heappop(heap)
            if live and live[0] == time:
                del self._set[name]
                self._arm(live[1])
        return None

    def reset(self, states: Iterable[StreamState]) -> None:
        self.touched, self._heap, self._set = dict.fromkeys(states), [], {}

    def _arm(self, state: StreamState) -> None:
        deadline, name = state.next_deadline(), state.stream.name
        if deadline is None or (name in self._set and self._set[name][0] <= deadline):
            return
        if len(self._heap) > 2 * len(self._set) + 16:
            self._heap[:] = sorted((time, name) for name, (time, _) in self._set.items())
        self._set[name] = deadline, state
        heapq.heappush(self._heap, (deadline, name))
