"""Bounds on what the engine takes in and holds. docs/limits.md explains each."""

from tarry.core.durations import SECOND

NESTING = 64  # of a JSON payload
KEY_LENGTH = 256  # characters in each part of a key, and in an id
CONTROL_BYTES = 16_384
REJECTED_BYTES = 1_024  # of a topic or a payload, when repeated on the rejected topic

# The outbox may take what open batches leave of `state.max_pending_bytes`, and this much more.
OUTBOX_MARGIN = 32 * 2**20
OUTBOX_BYTES = 8 * 2**20  # what it may always hold, however many keys are open
UNANSWERED_BYTES = 4 * 2**20  # published, and not yet acknowledged by the broker
REMEMBERED_IDS = 500_000  # for each stream; past it the oldest are forgotten early
REPEAT_TIME = 30 * SECOND  # after an outage, for the broker to send again what it thinks unread

# For each stream with a handler, `rate` or `cooldown`. These commands are in the journal alone.
WAITING_COMMANDS = 200_000  # past either, the stream's requests are rejected
WAITING_BYTES = 2**30
FAILED_COMMANDS = 10_000  # past either, the oldest failed command is dropped
FAILED_BYTES = 2**30
READS = 32  # records that one step reads back from the journal
