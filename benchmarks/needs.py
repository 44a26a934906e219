"""Report any missing requirement of `make bench`, and fetch Node-RED."""

import os
import shutil
import sys

from benchmarks import nodered
from deploy.cluster.servers import postgres_programs


def missing():
    """By their packages' names in Debian and Ubuntu."""
    path = os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/usr/local/sbin"])
    programs = {"mosquitto": "mosquitto", "nodejs": "node", "npm": "npm"}
    found = {package: shutil.which(name, path=path) for package, name in programs.items()}
    found["postgresql"] = postgres_programs()
    return [package for package, where in found.items() if not where]


def main():
    if sys.platform != "linux":
        sys.exit("The benchmarks need Linux, which counts each process's CPU time and writes.")
    if packages := " ".join(missing()):
        sys.exit(f"The benchmarks need more programs. On Debian: sudo apt-get install {packages}")
    print(f"Node-RED {nodered.install()} is ready.\n")


if __name__ == "__main__":
    main()
