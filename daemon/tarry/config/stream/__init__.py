"""One stream's table in the config, and the checks across streams.

`keys.py` declares each key once, with its type, default and help text, and says whether changing
it closes open batches. `read.py` uses those declarations to build a `Stream`. The other modules
read the values that need more than a line of code, and `wiring.py` checks streams against each
other.
"""
