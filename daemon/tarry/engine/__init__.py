"""The engine turns messages into commands. It does no I/O and reads no clock.

The shell (`tarry.runtime`) gives the engine each message together with the time at which it was
read, its *stamp*. The engine answers with `Effects`: changes to the journal, and things to send.
The shell commits the changes first, and only then acknowledges messages and sends commands. Because
time is only an argument, tests and the fault simulator can run the real engine at any speed.

A request passes through these parts:

1. `inbound.router` finds the streams that subscribe to its topic. For each one it works out the
   request's key, and its footprint, which is its location with a price.
2. That stream's `StreamState` adds the request to the key's `OpenBatch`, which holds the command
   as it grows. The next commit journals the request.
3. The stream's `Scheduler` (in `tarry.core`) moves the batch's deadline. If the stream has a
   handler, `rate` or `cooldown`, a batch that is due stays open until its command can start.
4. When the batch closes, `StreamState` replaces its requests in the journal by one command.
5. The `commands` package takes that command through its attempts until it is done or has failed.

`Engine` holds all the streams, and keeps one alarm for each. `orders` carries out the messages on
the control topic. `records` defines the journal, and `recovery` rebuilds the engine from it. A
restart is a recovery followed by an ordinary reload, `Engine.configure`.
"""
