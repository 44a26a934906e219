import argparse

from tests.simulator.world import World

parser = argparse.ArgumentParser("python -m tests.simulator", description="Replay fault seeds.")
parser.add_argument("seed", type=int, help="print this seed's events")
parser.add_argument("last", type=int, nargs="?", help="instead, try each seed up to this one")
arguments = parser.parse_args()

if arguments.last is None:
    World(arguments.seed, print).run()
else:
    for seed in range(arguments.seed, arguments.last + 1):
        World(seed).run()
print("every promise held")
