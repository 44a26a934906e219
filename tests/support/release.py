"""The last release, from the repository's history, on this checkout's dependencies."""

import atexit
import functools
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

RELEASE = "413071106b19b83715f6f1b0dc60396a22898a82"  # 1.0.0


@functools.cache
def released(commit=RELEASE):
    """The command that runs it, for `Daemon`."""
    root = Path(__file__).parents[2]
    archive = subprocess.run(["git", "archive", f"{commit}:daemon"], cwd=root, capture_output=True)
    if archive.returncode:
        pytest.skip("this copy lacks the history that holds the last release")
    folder = tempfile.mkdtemp(prefix="tarry-release-")
    atexit.register(shutil.rmtree, folder)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return ("env", f"PYTHONPATH={folder}", sys.executable, "-m", "tarry")
