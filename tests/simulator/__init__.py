"""A daemon's session on a fake clock, link and disk, with faults drawn from a seed.

To see a seed event by event: python -m tests.simulator SEED
"""
