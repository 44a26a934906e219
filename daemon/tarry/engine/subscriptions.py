"""The filters that the broker's sessions should hold, and those that they still may."""

from collections.abc import Iterable


class Subscriptions:
    """One session's filters."""

    def __init__(self, held: Iterable[str]) -> None:
        self.wanted: list[str] = []
        self.held = set(held)  # journalled before it is asked for, and until it is let go

    @property
    def stale(self) -> list[str]:
        """Those of an earlier config."""
        return sorted(self.held - {*self.wanted})

    def want(self, filters: list[str]) -> None:
        self.wanted = filters
        self.held.update(filters)

    def let_go(self, filters: list[str]) -> None:
        self.held = (self.held - {*filters}) | {*self.wanted}
