"""`tarry replay` with no --policy on long traces, perhaps beside another checkout's.

    python -m benchmarks.replay_policies [--rows 200000] [--only WORD] [--against CHECKOUT]

The two run at the same time, so that both see the same load on the machine.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.replay import CONFIG, recorded, write

HERE = Path(__file__).parent.parent
STREAMS = {
    "short batches": CONFIG,
    "long batches": CONFIG.replace('"200ms"', '"1m"').replace('"30s"', '"10m"'),
    "a handler": CONFIG.replace('publish = "sites/{site}/purge"', 'run = ["true"]'),
}


def start(checkout, trace, config):
    return subprocess.Popen(
        [sys.executable, "-B", "-m", "tarry", "replay", trace, "-c", config, "--json"],
        env=os.environ | {"PYTHONPATH": str(checkout / "daemon")},
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    )


def finish(child):
    """Its CPU seconds, and the ratios of global-shift and both timers. None if it failed."""
    with child:
        printed = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        return None
    policies = json.loads(printed)["policies"]
    searched = [it for it in policies if it["hindsight"] or it["policy"] == "global-shift"]
    found = ", ".join(f"{it['policy']} {it['ratio']:.3f}" for it in searched)
    return usage.ru_utime + usage.ru_stime, found


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=200_000)
    parser.add_argument("--only", default="", metavar="WORD", help="of the streams' names")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    options = parser.parse_args()
    checkouts = {"this": HERE} | ({"the other": options.against} if options.against else {})
    print(f"{options.rows:,} rows under 10 keys. The whole process, start-up included.\n")
    print("| stream | checkout | CPU s | ÷ this | found |")
    print("| --- | --- | ---: | ---: | --- |")
    with tempfile.TemporaryDirectory() as folder:
        trace, config = Path(folder, "trace.csv"), Path(folder, "tarry.toml")
        write(trace, "time,topic,payload", recorded, options.rows)
        for name in (name for name in STREAMS if options.only in name):
            config.write_text(STREAMS[name])
            runs = list(map(finish, [start(it, trace, config) for it in checkouts.values()]))
            assert runs[0], "replay failed"
            for checkout, run in zip(checkouts, runs, strict=True):
                row = (
                    f"{run[0]:.1f} | {run[0] / runs[0][0]:.1f} | {run[1]}" if run else "| | failed"
                )
                print(f"| {name} | {checkout} | {row} |", flush=True)


if __name__ == "__main__":
    main()
