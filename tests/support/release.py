"""The earlier releases, from the repository's history, on this checkout's dependencies."""

import atexit
import functools
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

RELEASES = {
    "1.0": "413071106b19b83715f6f1b0dc60396a22898a82",
    "1.1": "5bf300310091681fda8bca2d7b81273573080431",
}


@functools.cache
def released(release):
    """The command that runs a release, or any other commit, for `Daemon`."""
    commit = RELEASES.get(release, release)
    root = Path(__file__).parents[2]
    archive = subprocess.run(["git", "archive", f"{commit}:daemon"], cwd=root, capture_output=True)
    if archive.returncode:
        pytest.skip("this copy lacks the history that holds the earlier releases")
    folder = tempfile.mkdtemp(prefix="tarry-release-")
    atexit.register(shutil.rmtree, folder)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return ("env", f"PYTHONPATH={folder}", sys.executable, "-m", "tarry")
