"""The guard keeps a stream's cost within 2·OPT + k·β + F + H, whatever the advice.

The guard works like a budget. Its income is twice each rise of the optimum, and it pays for each
batch when the batch is served. Every key holds enough money to finish by waiting until its account
ends, as DP-Envelope(1) would. The rest is credit, which all keys share. Any other deadline is a
bet, and is allowed only if the key can pay for losing it.
docs/5-background/proofs.md has the proof.
"""

from tarry.core.batch import Batch
from tarry.core.key_state import KeyState, RestingKey


class Guard:
    """One stream's budget. It may draw up to `allowance` times β without having earned it."""

    def __init__(self, allowance: int) -> None:
        self.credit = 0  # This is never negative.
        self.beta = 0  # The service cost of the most expensive account so far.
        self.drawn = 0  # One β is drawn at once, and the rest of the allowance only when needed.
        self.inherited = 0  # The amount that deadlines from before a restart have needed.
        self._allowance = allowance

    def allow(self, state: KeyState, advised: int) -> int:
        """The advised deadline if the key can afford it, else the end of its account."""
        account = state.account
        if account.service > self.beta:
            self.beta = account.service
            self._draw(max(self.beta - self.drawn, 0))
        if state.count == 1 and state.optimum == account.optimum:  # the last account ran out
            self.credit += state.reserve
            state.reserve = 0

        # A batch's income reaches other keys only once it is served. Until then a restart would
        # feed its requests in again, and they would earn it twice.
        own = state.reserve + 2 * state.optimum
        ends = account.opened + account.optimum
        smaller, larger = state.cover.cost, account.service
        if smaller > larger:
            smaller, larger = larger, smaller
        safe = ends - state.opened + larger
        # After an early deadline the account may go on, and need a service of its own.
        need = safe + (smaller if advised < ends else advised - ends)
        lacking = need - own - state.loan - self.credit
        if lacking > 0:
            if self.drawn + lacking <= self._allowance * self.beta:
                self._draw(lacking)
            else:
                advised, need = ends, safe
        loan = need - own if need > own else 0
        self.credit -= loan - state.loan
        state.loan = loan
        return advised

    def inherit(self, state: KeyState, deadline: int) -> None:
        """Fund a bet that was made before a restart, and can no longer be refused."""
        ends = state.account_ends
        smaller, larger = sorted((state.cover.cost, state.account.service))
        need = ends - state.opened + larger + (smaller if deadline < ends else deadline - ends)
        lacking = max(need - state.reserve - 2 * state.optimum - state.loan, 0)
        state.loan += lacking
        self.inherited += lacking

    def served(self, state: KeyState, batch: Batch) -> None:
        left = state.account_ends - batch.served
        reserve = left + state.account.service if left > 0 else 0
        paid = batch.wait - batch.held + (0 if batch.forced else batch.service_cost)
        self.credit += state.reserve + state.loan + 2 * batch.optimum - paid - reserve
        state.reserve, state.loan = reserve, 0

    def dropped(self, key: RestingKey, now: int) -> None:
        """An account that is cut short returns the income for the time it had left."""
        self.credit += key.reserve - 2 * max(key.account_ends - now, 0)

    def _draw(self, amount: int) -> None:
        self.drawn += amount
        self.credit += amount
