"""Limits on what the engine accepts and holds. docs/4-reference/limits.md explains each one."""

from tarry.core.durations import SECOND

NESTING = 64  # Levels in a JSON payload.
KEY_LENGTH = 256  # Characters in each part of a key, and in an id.
CONTROL_BYTES = 16_384  # The size of a message on the control topic.
REJECTED_BYTES = 1_024  # How much of a topic or a payload a rejection repeats.

# The outbox may use the unused part of `state.max_pending_bytes`, plus this margin.
OUTBOX_MARGIN = 32 * 2**20
OUTBOX_BYTES = 8 * 2**20  # The outbox may always hold this much, however many keys are open.
UNANSWERED_BYTES = 4 * 2**20  # Published, but not yet acknowledged by the broker.

REMEMBERED_IDS = 500_000  # For each stream. Past this, the oldest ids are forgotten early.
REPEAT_TIME = 30 * SECOND  # How long a broker may take to redeliver messages after an outage.

# These apply to each stream. Past either of the first two, the stream's requests are rejected.
WAITING_COMMANDS = 200_000
WAITING_BYTES = 2**30
# Past either of these, the stream's oldest failed command is dropped.
FAILED_COMMANDS = 10_000
FAILED_BYTES = 2**30

READS = 32  # The most records that one step reads back from the journal.
