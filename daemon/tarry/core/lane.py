"""What the scheduler knows of one key."""

from collections.abc import Hashable
from typing import Any

from tarry.core.batch import Reason
from tarry.core.model import Block, Cover


class Lane:
    """A key's open batch, and the account of its optimum, which can outlast the batch.

    The account is DP-Envelope(1) with no caps, run on paper. The D values of its blocks sum to
    the offline optimum, whatever the real batches do.
    """

    __slots__ = (
        "account", "alarm", "count", "cover", "deadline", "key", "limit", "memo", "opened",
        "optimum", "reason", "size", "unbatched",
    )  # fmt: skip

    def __init__(self, key: Hashable, account: Block) -> None:
        self.key = key
        self.account = account
        self.memo: Any = None  # the policy's own

    def open(self, now: int, cover: Cover, max_wait: int | None) -> None:
        self.opened = self.deadline = now
        self.cover = cover
        self.limit = None if max_wait is None else now + max_wait
        self.reason: Reason = "deadline"  # what the batch will say if it meets `deadline`
        self.alarm: int | None = None  # this lane's time in the heap: never after `deadline`
        self.count = self.size = self.optimum = self.unbatched = 0

    @property
    def account_ends(self) -> int:
        return self.account.opened + self.account.optimum
