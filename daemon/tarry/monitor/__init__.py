"""The daemon's metrics, health, status and live page.

`totals` adds up what each step of the engine did, and `view` reads the engine's present state.
From those two, `metrics`, `status` and `live` build their answers when a client asks, and
`explain` puts the reasons for waiting into words. `http` serves the answers.
"""
