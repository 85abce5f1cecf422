import re
import shutil
import subprocess

import pytest

from processes import ROOT


def run(*command, directory=None):
    result = subprocess.run(command, cwd=directory, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result


@pytest.mark.only_computes
def test_a_copy_of_the_source_installs_and_packages(lab):
    source, prefix, unpacked = (lab.directory / name for name in ("source", "prefix", "unpacked"))
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns("build", ".git", "tests"))
    assert "-c src/main.c" in run("make", "-n", "install", directory=source).stdout
    assert run("make", "build/src/main.o", directory=source).stdout.split() == [
        "CC", "build/src/main.o"]
    assert "-Wall" in run("make", "-B", "V=1", "build/src/main.o", directory=source).stdout
    assert run("make", "-B", "-s", "build/src/main.o", directory=source).stdout == ""
    # scripts/test has just compiled these, from the same files.
    shutil.copytree(ROOT / "build/src", source / "build/src", dirs_exist_ok=True)
    shutil.copy2(ROOT / "build/mcring", source / "build")
    run("make", "-s", "install", f"PREFIX={prefix}", directory=source)
    (prefix / "etc/mcring/mcring.ini").write_text("edited")
    run("make", "-s", "install", f"PREFIX={prefix}", directory=source)
    assert (prefix / "etc/mcring/mcring.ini").read_text() == "edited"
    if not shutil.which("dpkg-deb"):
        pytest.skip("not a Debian system")
    run("make", "-s", "deb", directory=source)
    package, = source.glob("build/*.deb")
    assert "libevent" in run("dpkg-deb", "--field", package, "Depends").stdout
    if shutil.which("lintian"):
        findings = subprocess.run(["lintian", package], capture_output=True, text=True).stdout
        # That file would have to name a licence.
        assert re.findall(r"(?m)^E: mcring: (.*)", findings) == ["no-copyright-file"]
    run("dpkg-deb", "--extract", package, unpacked)
    shutil.rmtree(source)

    unit = (unpacked / "usr/lib/systemd/system/mcring.service").read_text()
    assert "ExecStart=/usr/bin/mcring -c /etc/mcring/mcring.ini" in unit
    user, = re.findall(r"(?m)^User=(.*)", unit)
    assert f"\nu {user} " in (unpacked / "usr/lib/sysusers.d/mcring.conf").read_text()
    assert set(re.findall(r"(?m)^Exec\w+=(\S+)", unit)) == {"/usr/bin/mcring", "/bin/sh"}
    manual = run("man", "--warnings", "-l", unpacked / "usr/share/man/man1/mcring.1.gz")
    assert "SIGHUP" in manual.stdout and "warning" not in manual.stderr
    assert {"OPTIONS", "ENVIRONMENT", "FILES", "SIGNALS"} <= set(manual.stdout.splitlines())
    assert (unpacked / "usr/share/bash-completion/completions/mcring").exists()
    if shutil.which("systemd-analyze"):
        units = sorted((prefix / "lib/systemd/system").iterdir())
        assert [unit.name for unit in units] == ["mcring.service", "mcring.socket"]
        assert "mcring" not in run("systemd-analyze", "verify", "--man=no", *units).stderr
    for program in (prefix / "bin/mcring", unpacked / "usr/bin/mcring"):
        run(program, "check", "-c", unpacked / "etc/mcring/mcring.ini")
        proxy = lab.proxy(lab.servers(2), binary=program, admin=True)
        assert proxy.client().set("a", "v") == b"STORED" and "<title>" in proxy.http("/")[1]
