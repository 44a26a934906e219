"""The adaptive policy: `advice` proposes a deadline, and `guard` keeps the bound.

The advice learns `waits`, and runs `trials` of the `ways` to use them, under the stream's `holds`.
"""
