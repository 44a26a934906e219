"""A stream's costs, policy and caps, with the accounts of the optimum that are kept under them."""

from collections import OrderedDict
from collections.abc import Hashable

from tarry.core.batch import Batch, Caps
from tarry.core.capacity import STREAM_KEYS, STREAM_PIECES
from tarry.core.costs.model import CostModel, Footprint
from tarry.core.key_state import KeyState, RestingKey
from tarry.core.policies.base import Memory, Policy


class Tuning:
    """One model, one rule and their accounts. A policy's bound holds within one tuning.

    This class also limits the memory of the accounts. In each method, `batches` is the number of
    the stream's open batches.
    """

    def __init__(self, model: CostModel, policy: Policy, caps: Caps, memory: Memory) -> None:
        self.model = model
        self.policy = policy
        self.caps = caps
        self.rule = policy.start(model, caps, memory)
        self._resting: OrderedDict[Hashable, RestingKey] = OrderedDict()
        self._most_keys = max(caps.max_keys or 0, STREAM_KEYS)
        self._pieces = 0

    def open(self, key: Hashable, now: int, batches: int) -> KeyState:
        """Make the state of a new batch, which continues its key's account."""
        resting = self._resting.pop(key, None)
        account, reserve = resting or (self.model.block(now), 0)
        limit = None if self.caps.max_wait is None else now + self.caps.max_wait
        state = KeyState(key, now, self.model.cover(), limit, account, reserve)
        if self.caps.max_locations is not None:
            state.locations = set()
        if self._resting:
            # This returns those accounts' reserves to the guard.
            self._forget_resting(now, batches)
        return state

    def account(self, state: KeyState, now: int, footprint: Footprint) -> int:
        """Add a request that is not free to the account. Return the increase in the optimum."""
        account = state.account
        optimum, pieces = account.optimum, account.pieces
        if now > account.opened + optimum:
            account = state.account = self.model.block(now)
            optimum = 0
        account.add(now, footprint)
        rise = account.optimum - optimum
        state.optimum += rise
        state.unbatched += footprint.cost
        self._pieces += account.pieces - pieces
        return rise

    def is_too_wide(self, state: KeyState, now: int, batches: int) -> bool:
        """Whether a batch holds too many pieces, or more than its share when the stream is full."""
        if self._pieces > STREAM_PIECES:
            self._forget_resting(now, batches)
            if min(self._pieces, state.account.pieces * batches) > STREAM_PIECES:
                return True
        most = self.model.max_pieces
        return state.account.pieces >= most or state.cover.pieces >= most

    def close(self, state: KeyState, batch: Batch, batches: int, *, rest: bool) -> None:
        """Settle a served batch. With `rest`, keep its account if that is still open."""
        self.rule.served(state, batch)
        key, now = RestingKey(state.account, state.reserve), batch.served
        if rest and batch.reason != "footprint" and key.account_ends > now:
            self._resting[state.key] = key
            self._forget_resting(now, batches)
        else:
            self._drop(key, now)

    def _forget_resting(self, now: int, batches: int) -> None:
        resting, room = self._resting, self._most_keys - batches
        while resting:
            oldest = next(iter(resting.values()))
            crowded = len(resting) > room or self._pieces > STREAM_PIECES
            if oldest.account_ends >= now and not crowded:
                break
            self._drop(resting.popitem(last=False)[1], now)

    def _drop(self, key: RestingKey, now: int) -> None:
        self._pieces -= key.account.pieces
        self.rule.dropped(key, now)
