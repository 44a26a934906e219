"""A worker's lease, as the worker sees it."""

from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager, suppress
from threading import Thread
from time import monotonic
from typing import NoReturn

import anyio

from tarry.store.postgres.database import DatabaseError
from tarry.store.postgres.roster import LEASE

RENEWAL = 1.0  # seconds between renewals
MARGIN = 0.5  # it lets go this long before another worker may claim its shards
STALL = 60.0  # a main loop that has not turned for this long forfeits the lease

Renewer = AbstractAsyncContextManager[Callable[[], Awaitable[bool]]]


class Lease:
    """A worker's own reckoning of its lease.

    Counts from when each renewal was asked for, so it ends here before it does in the database.

    Renewals have a thread of their own. Recovering a large shard can keep the main loop busy for
    longer than a lease, and the shard would pass from worker to worker for ever.
    """

    def __init__(self, asked: float) -> None:
        self._until = asked + LEASE - MARGIN
        self._turned = monotonic()
        self._ended = False

    def held(self) -> bool:
        """Once false, it stays false."""
        if monotonic() >= self._until:
            self._ended = True
        return not self._ended

    async def keep(self, renewer: Renewer) -> NoReturn:
        """Raises DatabaseError when the lease is lost. `renewer` is entered on the other thread."""
        Thread(target=anyio.run, args=(self._renew, renewer), name="lease", daemon=True).start()
        try:
            while self.held():
                self._turned = monotonic()
                await anyio.sleep(min(RENEWAL, self._until - self._turned))
        finally:
            self._ended = True
        raise DatabaseError("the lease ran out: the database was silent, or this worker was paused")

    async def _renew(self, renewer: Renewer) -> None:
        async with renewer as renew:
            while True:
                await anyio.sleep(RENEWAL)
                asked = monotonic()
                if not self.held() or asked - self._turned > STALL:
                    return
                with suppress(DatabaseError), anyio.move_on_after(self._until - asked):
                    if await renew():
                        self._until = asked + LEASE - MARGIN
                    else:
                        self._ended = True
