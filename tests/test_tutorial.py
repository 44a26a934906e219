"""The tutorial, followed step by step as a reader would, on a terminal.

A `console` block holds commands and their output, and a `text` block holds lines from the daemon's
terminal. Times, numbers and ids may differ, and "..." stands for the rest.
"""

import os
import pty
import re
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

from tests.support.programs import free_port, require, wait_for

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs" / "1-start" / "tutorial.md").read_text("utf-8")
VARIABLE = re.compile(r"\b[0-9A-Z]{26}\b|(under )?\d[\d.]*( ?m?s\b)?")


class Terminal:
    """A shell command on a terminal of its own."""

    def __init__(self, command, folder, env):
        ours, theirs = pty.openpty()
        self.process = subprocess.Popen(
            ["bash", "-c", command], cwd=folder, env=env, stdout=theirs, stderr=theirs
        )
        os.close(theirs)
        self._output = b""
        self._reader = threading.Thread(target=self._read, args=[ours], daemon=True)
        self._reader.start()

    def _read(self, terminal):
        with suppress(OSError):
            while chunk := os.read(terminal, 65_536):
                self._output += chunk
        os.close(terminal)

    @property
    def lines(self):
        text = re.sub(r"\x1b\[[\d;]*m", "", self._output.decode(errors="replace"))
        return text.split("\r\n")[:-1]

    def finish(self):
        status = self.process.wait(120)
        self._reader.join(30)
        return status


class Reader:
    def __init__(self, home):
        self.home = self.folder = home
        self.daemon = None
        self._read = 0  # The number of the daemon's lines that came before this step.
        self.env = {name: it for name, it in os.environ.items() if name != "XDG_STATE_HOME"} | {
            "HOME": str(home),
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "LC_ALL": "C.UTF-8",
            "TARRY_HTTP_LISTEN": f"127.0.0.1:{free_port()}",
            "TARRY_BROKER_LISTEN": f"127.0.0.1:{free_port()}",
        }
        for name in ("MAKEFLAGS", "MAKELEVEL", "MFLAGS"):  # `make test` sets these.
            self.env.pop(name, None)

    def type(self, command, shown):
        if command.startswith("tarry run"):
            self.daemon = Terminal(f"exec {command}", self.folder, self.env)
            self._read = 0
            self.watch(shown)
            return
        self._read = len(self.daemon.lines) if self.daemon else 0
        terminal = Terminal(command, self.folder, self.env)
        assert terminal.finish() == 0, terminal.lines
        seen = terminal.lines
        if shown[-1:] == ["..."]:
            shown = shown[:-1]
            seen = seen[: len(shown)]
        assert [*map(self.blur, seen)] == [*map(self.blur, shown)]
        if entered := re.search(r"\bcd (\S+)", command):
            self.folder /= entered[1]

    def watch(self, shown):
        """Wait until the daemon has printed each of these lines."""
        for line in shown:
            if line == "^C":
                self.daemon.process.send_signal(signal.SIGINT)
                assert self.daemon.finish() == 0
            else:
                self._wait_for(self.blur(line.removesuffix("...")), shown.count(line))
        if "command done" in shown[-1]:
            done = sum("command done" in line for line in shown)
            self._wait_for(self.blur(shown[-1]), done)

    def _wait_for(self, start, count):
        def found():
            lines = map(self.blur, self.daemon.lines[self._read :])
            return sum(line.startswith(start) for line in lines) >= count

        try:
            wait_for(found)
        except AssertionError:
            raise AssertionError("\n".join([f"no line: {start}", *self.daemon.lines])) from None

    def blur(self, line):
        return " ".join(VARIABLE.sub("#", line.replace(str(self.home), "/home/you")).split())


def test_every_step_gives_the_output_that_the_tutorial_shows(tmp_path):
    require("make")
    reader, commands = Reader(tmp_path), 0
    try:
        for language, block in re.findall(r"```(\w+)\n(.*?)```", PAGE, re.DOTALL):
            if language == "toml":
                (reader.folder / "tarry.toml").write_text(block)
            elif language == "text":
                reader.watch(block.splitlines())
            else:
                for step in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
                    command, *shown = step.splitlines()
                    reader.type(command, shown)
                    commands += 1
    finally:
        if reader.daemon:
            reader.daemon.process.terminate()
            reader.daemon.finish()
    assert commands == PAGE.count("\n$ ") > 10
