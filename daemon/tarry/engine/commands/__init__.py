"""The life of a command, from a closed batch until it is done.

When a batch closes, `encode.py` writes its command as JSON. The same commit that drops the batch's
requests from the journal stores the command, so a crash finds one or the other. From then on the
command is in exactly one of these states, and only `Lifecycle` moves it:

                     ┌───────────── BACKING_OFF ◀────────────┐ a temporary failure
                     ▼                                       │
    WAITING ───▶ SENDING ───▶ AWAITING_REPORT ───────────────┤
       ▲             └───────────────────────────────────────┼───▶ DONE
       │                                                     │
       └──────────────────────── FAILED ◀────────────────────┘ a permanent failure
        `tarry failed --retry`

WAITING: The command is in its stream's `CommandQueue`, and its bytes are only in the journal. The
stream's gate (`core/gate.py`) decides when it may start.

SENDING: An attempt is under way. The command is read back from the journal, `body.py` renders it
under the present config, and the engine hands an `Attempt` to the shell. The shell runs the
program, calls the URL, or puts the message into the `Outbox` for the broker. An attempt can be
withdrawn, for example when a reload changes the topic. Rendering may take several turns
(`turns.py`). If some requests cannot be rendered, they become a new command, which is FAILED.

AWAITING_REPORT: The broker has accepted a command of a stream that has `done`. The timeout counts
from this moment, and only from this moment can a report without an id end the command.

BACKING_OFF: An attempt failed in a way that may be temporary. The command blocks later commands of
its own key, and nothing else, until the gate lets it try again.

DONE: The command has left the journal.

FAILED: The command stays in the journal and in `FailedCommands` until someone retries or drops it.

The shell reports what happens to each attempt through `Deliveries`, at any moment. Those reports
wait there until the engine's next step, which gives them a time and applies them in order.

A stream with no handler, `rate` or `cooldown` has nothing to wait for, so its commands take a
shortcut: they are *direct*. A direct command is journalled as the final MQTT message and starts in
SENDING. It needs no second commit and no read, and the outbox keeps each key's messages in order
and times their retries. The shell reports on direct commands in the same way as on any other.

Every state that matters is in the journal. After a restart, `Lifecycle.restore` rebuilds each
command as it was, and treats an attempt that was under way as a temporary failure.
"""
