"""A machine booted by systemd-nspawn, with Tarry installed where the unit expects it.

It has the host's /usr, read-only, and no network but its own loopback.
"""

import os
import shutil
import signal
import subprocess
import sys
import sysconfig
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

import tarry
from tests.support.programs import absent, require, wait_for

UNIT = Path(__file__).parents[2] / "deploy" / "systemd" / "tarry.service"

_PYTHON = f"python{sys.version_info.major}.{sys.version_info.minor}"
_PACKAGES = Path(sysconfig.get_path("purelib")).relative_to(sys.prefix)
_LIBRARIES = "LD_LIBRARY_PATH=/opt/python/lib"
_FILES = {
    "etc/passwd": "root:x:0:0::/root:/bin/sh\nnobody:x:65534:65534::/:/bin/false\n"
    "www-data:x:33:33::/var/www:/bin/false\n",
    "etc/group": "root:x:0:\nwww-data:x:33:\nnogroup:x:65534:\n",
    "etc/nsswitch.conf": "passwd: files systemd\ngroup: files systemd\nhosts: files\n",
    "etc/hosts": "127.0.0.1 localhost\n",
    "etc/machine-id": "",
    "etc/systemd/system.conf": f"[Manager]\nDefaultEnvironment={_LIBRARIES}\n",
    "etc/systemd/system/booted.target": "[Unit]\nRequires=basic.target\nAfter=basic.target\n",
    "opt/tarry/pyvenv.cfg": "home = /opt/python/bin\n",
    f"opt/tarry/lib/{_PYTHON}/site-packages/tarry.pth": f"/opt/source\n/opt/packages/{_PACKAGES}\n",
    "opt/tarry/bin/tarry": "#!/opt/tarry/bin/python\nfrom tarry.cli import main\nmain()\n",
}
_MOUNTS = {
    "/usr": "/usr",
    "/opt/python": sys.base_prefix,
    "/opt/packages": sys.prefix,
    "/opt/source/tarry": Path(tarry.__file__).parent,
}


class Machine(ExitStack):
    """Entering boots it, and leaving ends all that runs in it."""

    mounts = _MOUNTS

    def __init__(self, folder):
        super().__init__()
        self.root, self._console = folder / "root", folder / "console"

    def __enter__(self):
        if os.geteuid():
            absent("root's right to boot a container")
        self._furnish()
        command = [
            *(require("systemd-nspawn"), "--directory", self.root, "--private-network"),
            *("--register=no", "--link-journal=no", "--console=pipe", "--kill-signal=SIGKILL"),
            *(f"--bind-ro={source}:{target}" for target, source in self.mounts.items()),
        ]
        try:
            if not Path("/run/systemd/system").exists():  # no systemd outside to make a group
                command = [*self._in_own_groups(), *command, "--keep-unit"]
            self._boot([*command, "--boot", "--", "--unit=booted.target"])
        except BaseException:
            self.close()
            raise
        return self

    def run(self, script, check=True):
        """Run shell commands as the machine's root, and give their output."""
        enter = [require("nsenter"), "--all", "--root", "--wd", f"--target={self._init.pid}"]
        env = ["env", "-i", "PATH=/opt/tarry/bin:/usr/bin:/usr/sbin", "HOME=/root", _LIBRARIES]
        done = subprocess.run(
            [*enter, *env, "sh", "-ec", script], capture_output=True, text=True, timeout=120
        )
        assert not (check and done.returncode), done.stdout + done.stderr + self.log
        return done.stdout.strip()

    def write(self, path, text, mode=0o644):
        file = self.root / path.lstrip("/")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)
        file.chmod(mode)

    def show(self, name):
        """A property of the Tarry service."""
        return self.run(f"systemctl show tarry --value -p {name}")

    @property
    def log(self):
        return self.run("journalctl --sync; journalctl -u tarry -o cat", check=False)

    def _furnish(self):
        usual = os.umask(0o022)
        try:
            for path, text in _FILES.items():
                self.write(path, text, 0o755 if text.startswith("#!") else 0o644)
        finally:
            os.umask(usual)
        for name in ("usr", "root"):
            (self.root / name).mkdir()
        for name in ("bin", "sbin", "lib", "lib64"):
            (self.root / name).symlink_to(f"usr/{name}")
        (self.root / "opt/tarry/bin/python").symlink_to(f"/opt/python/bin/{_PYTHON}")
        shutil.copy("/etc/os-release", self.root / "etc")
        shutil.copy(UNIT, self.root / "etc/systemd/system")

    def _in_own_groups(self):
        """The start of a command that runs in new control groups, apart from any other machine."""
        hierarchies = {"": ["/sys/fs/cgroup/unified", "/sys/fs/cgroup"]}
        hierarchies["name=systemd"] = ["/sys/fs/cgroup/systemd"]
        script = ""
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, name, own = line.split(":", 2)
            if top := next(filter(os.path.isdir, hierarchies.get(name, [])), None):
                group = Path(top + own, f"tarry-test-{os.getpid()}")
                group.mkdir()
                self.callback(_remove_group, group)
                script += f"echo $$ > '{group}/cgroup.procs'; "
        return ["sh", "-ec", script + 'exec "$@"', "sh"]

    def _boot(self, command):
        # In old-style control groups, a container's systemd is not told when a service is empty.
        env = os.environ | {"SYSTEMD_NSPAWN_UNIFIED_HIERARCHY": "1"}
        with self._console.open("w") as console:
            nspawn = psutil.Popen(
                command, stdin=subprocess.DEVNULL, stdout=console, stderr=console, env=env
            )
        self.callback(nspawn.wait, 60)
        self.callback(_terminate, nspawn)

        def init():
            assert nspawn.poll() is None, self._console.read_text()
            with suppress(psutil.NoSuchProcess):
                return next((it for it in nspawn.children() if it.name() == "systemd"), None)

        self._init = wait_for(init, 60)
        wait_for(lambda: self.run("systemctl is-active booted.target", check=False) == "active", 90)


def _terminate(process):
    with suppress(psutil.NoSuchProcess):
        process.send_signal(signal.SIGTERM)


def _remove_group(group):
    for folder, _, _ in os.walk(group, topdown=False):
        Path(folder).rmdir()
