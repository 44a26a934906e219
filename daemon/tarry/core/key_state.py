"""The scheduler's state for one key.

A key's account is a simulation of DP-Envelope(1) with no caps. The D values of its blocks sum to
the offline optimum, whatever the real batches do. So an account can outlast a batch.
"""

from collections.abc import Hashable
from typing import NamedTuple

from tarry.core.batch import Cause, Reason
from tarry.core.costs.model import Block, Cover


class RestingKey(NamedTuple):
    """A key whose batch has been served, and whose account is still open."""

    account: Block
    reserve: int = 0  # The amount that the guard has set aside to finish the account.

    @property
    def account_ends(self) -> int:
        return self.account.opened + self.account.optimum


class KeyState:
    """A key with an open batch. Each batch gets a new one."""

    __slots__ = (
        "account", "alarm", "block", "cause", "count", "cover", "deadline", "held", "key", "limit",
        "loan", "locations", "opened", "optimum", "peak", "reason", "reserve", "size", "unbatched",
    )  # fmt: skip

    def __init__(
        self, key: Hashable, now: int, cover: Cover, limit: int | None, account: Block, reserve: int
    ) -> None:
        self.key = key
        self.opened = self.deadline = now
        self.cover = cover
        self.limit = limit  # the latest deadline that `max_wait` allows
        self.reason: Reason = "deadline"  # The batch's reason if it is served at `deadline`.
        self.cause: Cause = "cheaper"  # why it has that deadline
        self.peak = 0  # the cost of the most expensive request, if the policy needs it
        self.alarm: int | None = None  # its time in the scheduler's heap: never after `deadline`
        self.held = False  # whether `deadline` has come, and the batch waits only for the gate
        self.locations: set[Hashable] | None = None  # kept only for `max_locations`
        self.count = self.size = self.optimum = self.unbatched = 0
        self.account = account
        self.block: Block | None = None  # the envelope policy's program, over this batch alone
        # The amount that the guard set aside when the last batch left the account open.
        self.reserve = reserve
        # The amount that the guard has lent this batch, beyond the reserve and its income.
        self.loan = 0

    @property
    def account_ends(self) -> int:
        return self.account.opened + self.account.optimum
