"""The guard: whatever the advice, a stream's cost stays within 2·OPT + β + F.

It keeps a ledger. Each rise of the optimum pays in twice its size, each batch is paid for when it
is served, and every key holds enough to finish by waiting for the end of its account, as
DP-Envelope(1) would. What no key holds is credit, which all keys share. Any other deadline is a
bet, allowed only if losing it is paid for in advance. docs/guarantees.md has the proof.
"""

from tarry.core.batch import Batch
from tarry.core.lane import Lane


class Stake:
    """What one key holds out of the credit."""

    __slots__ = ("loan", "reserve")

    def __init__(self) -> None:
        self.reserve = 0  # left by an earlier batch, to finish the account that it left open
        self.loan = 0  # what the open batch needs beyond the reserve and its own income


class Guard:
    def __init__(self) -> None:
        self.credit = 0  # never negative
        self.beta = 0  # the dearest account so far: the only money that is not earned

    def allow(self, lane: Lane, stake: Stake, advised: int) -> int:
        """The advised deadline if the key can afford it, else the end of its account."""
        account = lane.account
        if account.service > self.beta:
            self.credit += account.service - self.beta
            self.beta = account.service
        if lane.count == 1 and lane.optimum == account.optimum:  # the last account ran out
            self.credit += stake.reserve
            stake.reserve = 0

        # A batch's income reaches other keys only once it is served. Until then a restart would
        # feed its requests in again, and they would earn it twice.
        own = stake.reserve + 2 * lane.optimum
        ends = account.opened + account.optimum
        safe = ends - lane.opened + max(lane.cover.cost, account.service)
        if advised < ends:  # the account may go on, and need a service of its own
            need = safe + min(lane.cover.cost, account.service)
        else:
            need = safe + advised - ends
        if need > own + stake.loan + self.credit:
            advised, need = ends, safe
        loan = max(need - own, 0)
        self.credit -= loan - stake.loan
        stake.loan = loan
        return advised

    def served(self, lane: Lane, stake: Stake, batch: Batch) -> None:
        left = lane.account_ends - batch.served
        reserve = left + lane.account.service if left > 0 else 0
        paid = batch.wait if batch.forced else batch.cost
        self.credit += stake.reserve + stake.loan + 2 * batch.optimum - paid - reserve
        stake.reserve, stake.loan = reserve, 0

    def dropped(self, lane: Lane, stake: Stake, now: int) -> None:
        """An account that is cut short returns the income for the time it had left."""
        self.credit += stake.reserve - 2 * max(lane.account_ends - now, 0)
