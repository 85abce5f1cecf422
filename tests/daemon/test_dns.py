"""Runs inside_dns.py in network and mount namespaces, where the resolver can be our own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

UNSHARE = ["unshare", "--mount", "--net"] + ["--map-root-user"] * (os.geteuid() != 0)


@pytest.mark.mostly_waits
def test_against_a_real_dns_server(lab):
    if subprocess.run([*UNSHARE, "true"]).returncode != 0:
        pytest.skip("this system does not let this user create namespaces")
    script = ('ip link set lo up && mount --bind "$1" /etc/resolv.conf && '
              'mount --bind "$2" /etc/nsswitch.conf && shift 2 && exec "$@"')
    result = subprocess.run(
        [*UNSHARE, "sh", "-c", script, "sh", lab.file("nameserver 127.0.0.1\n", "resolv.conf"),
         lab.file("hosts: files dns\n", "nsswitch.conf"), sys.executable, "-m", "pytest", "-q",
         f"--basetemp={lab.directory}/inner", Path(__file__).with_name("inside_dns.py")],
        capture_output=True, text=True,
        env={**os.environ, "PATH": os.environ["PATH"] + ":/usr/sbin"})
    assert result.returncode == 0, result.stdout + result.stderr
