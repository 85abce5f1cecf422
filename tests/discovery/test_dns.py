"""Runs each test of inside_*.py in network and mount namespaces, where DNS can be our own."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

UNSHARE = ["unshare", "--mount", "--net"] + ["--map-root-user"] * (os.geteuid() != 0)
HERE = Path(__file__).parent
TESTS = [f"{path.name}::{name}" for path in sorted(HERE.glob("inside_*.py"))
         for name in re.findall(r"(?m)^def (test_\w+)", path.read_text())]


@pytest.mark.mostly_waits
@pytest.mark.parametrize("test", TESTS)
def test_in_a_network_of_its_own(lab, test):
    if subprocess.run([*UNSHARE, "true"]).returncode != 0:
        pytest.skip("this system does not let this user create namespaces")
    script = ('ip link set lo up && mount --bind "$1" /etc/resolv.conf && '
              'mount --bind "$2" /etc/nsswitch.conf && shift 2 && exec "$@"')
    result = subprocess.run(
        [*UNSHARE, "sh", "-c", script, "sh", lab.file("nameserver 127.0.0.1\n", "resolv.conf"),
         lab.file("hosts: files dns\n", "nsswitch.conf"), sys.executable, "-m", "pytest", "-qrs",
         f"--basetemp={lab.directory}/inner", HERE / test],
        capture_output=True, text=True,
        env={**os.environ, "PATH": os.environ["PATH"] + ":/usr/sbin",
             "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"})
    assert result.returncode == 0, result.stdout + result.stderr
    if skipped := re.search(r"(?m)^SKIPPED .*: (.*)", result.stdout):
        pytest.skip(skipped[1])
