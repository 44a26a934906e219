"""A request that the webhook does not take, and where that shows."""

from tarry.config.settings import Stream
from tarry.engine.effects import RejectedMessage
from tarry.engine.inbound.router import Rejection
from tarry.engine.limits import REJECTED_BYTES
from tarry.monitor.view import View, now_of


class RefusedError(Exception):
    """An answer other than 202. `reason` is in our own words, with a "…" where `value` goes."""

    def __init__(
        self, status: int, reason: str, stream: Stream | None = None, value: str | None = None
    ) -> None:
        self.status = status
        self.rejection = Rejection(stream, reason, value)
        super().__init__(self.rejection.text)

    def count(self, view: View, topic: str) -> None:
        """Show it in the metrics and on the page, beside what the engine has rejected."""
        rejection = self.rejection
        name = rejection.stream.name if rejection.stream else None
        shown = topic.encode(errors="replace")[:REJECTED_BYTES].decode(errors="ignore")
        reason = f"webhook {self.status}: {rejection.reason}"
        totals = view.totals.of(name or "")
        totals.outcomes["rejected"] += 1
        totals.rejections.append(
            RejectedMessage(name, now_of(view), shown, reason, rejection.value)
        )
