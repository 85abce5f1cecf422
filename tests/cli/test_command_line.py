import os
import re
import signal
import subprocess
from pathlib import Path

import pytest

from harness import BINARY, PLAIN_BINARY, Client, mcring
from processes import ROOT, Process, free_port, wait_for


@pytest.mark.parametrize("arguments", [
    [], ["--nonsense"], ["-x"], ["-c"], ["frobnicate"], ["check"], ["locate"],
    ["check", "-c", "a", "b"], ["-c", "a", "--server", "b"],
])
def test_wrong_usage(arguments):
    result = mcring(*arguments)
    assert result.returncode == 2 and "--help" in result.err and result.out == ""


def test_the_image_and_the_manifests_have_the_program_s_version():
    name, version, *commit = mcring("--version", binary=PLAIN_BINARY).out.split()
    assert f"image.version={version}\n" in (ROOT / "Dockerfile").read_text()
    for manifest in (ROOT / "conf").glob("kubernetes*.yaml"):
        assert set(re.findall(r"/mcring:(\S+)", manifest.read_text())) <= {version}
    if (ROOT / ".git").exists():
        assert re.fullmatch(r"\(commit [0-9a-f]{12,}\)", " ".join(commit))


def test_help_and_version():
    assert "mcring locate" in mcring("--help").out
    assert "mcring locate" in mcring("locate", "--help").out
    assert mcring("--version").out.startswith("mcring 0.")
    assert (mcring("version").out, mcring("help").out) == (mcring("--version").out,
                                                           mcring("--help").out)
    assert mcring("help", "nonsense").returncode == 2


def test_every_command_and_option_is_in_the_help_and_the_man_page():
    manual = (ROOT / "docs/mcring.1").read_text().replace("\\-", "-")
    commands = re.findall(r'\{"([a-z-]+)", (\w+)_main\}', (ROOT / "src/main.c").read_text())
    assert len(commands) > 9
    for command, module in [*commands, ("", "serve")]:
        text = mcring(*command.split(), "--help").out
        assert text == mcring("help", *command.split()).out and f"mcring {command}" in text
        assert f"mcring {command}" in mcring("help").out and f"mcring {command}" in manual
        source = ROOT / f"src/cli/{module}.c"
        options = re.findall(r'"([a-z-]+)", (?:\w+_argument|"MCRING_)',
                             source.read_text() if source.exists() else "")
        for name in options:
            assert f"--{name}" in text and f"--{name}" in manual


@pytest.mark.parametrize("line, words", [
    ("st", "status"), ("help l", "locate"), ("status --wa", "--wait --watch"),
    ("fleet ", "force pause resume status"),
    ("status --wait ", "settled"), ("-c a --thr", "--threads"),
    ("check --con", "--config --connect"), ("check -c ", "")])
def test_bash_completion(line, words):
    script = ('. "$1"; COMP_WORDS=("${@:2}"); COMP_CWORD=$(($# - 2)); '
              '_mcring "$2" "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"; echo "${COMPREPLY[*]}"')
    assert subprocess.check_output(["bash", "-c", script, "bash", ROOT / "conf/mcring.bash", BINARY,
                                    *line.split(" ")], text=True) == words + "\n"


def test_threads_can_be_given_beside_a_file(lab):
    proxy = lab.proxy(lab.servers(1), proxy={"threads": 2}, environment={"MCRING_THREADS": "3"})
    assert proxy.stats()["threads"] == 3 and "nothing changed" in proxy.hang_up()
    assert "--threads" in mcring("-c", proxy.path, "--threads", "0").err


@pytest.mark.parametrize("by_variables", [False, True])
def test_serving_without_a_file(lab, by_variables):
    first, second = (server.address for server in lab.servers(2))
    listen = f"127.0.0.1:{free_port()}"
    log_path = lab.directory / "log"
    arguments = [] if by_variables else ["--server", first, second, "--listen", listen]
    variables = {"MCRING_SERVERS": f"{first}, {second}", "MCRING_LISTEN": listen}
    process = lab.own(Process([BINARY, *arguments], log_path=log_path,
                              environment=variables if by_variables else {}))
    process.wait_until_listening(listen)
    process.child.send_signal(signal.SIGHUP)
    wait_for(lambda: "nothing to reload" in log_path.read_text())
    with Client(listen) as client:
        assert client.set("a", "v") == b"STORED" and client.stats()["servers"] == 2
    process.child.terminate()
    assert process.child.wait(30) == 0


def test_start_up_failures_name_their_cause(lab):
    taken = lab.server().address
    for arguments, cause in [
        (["--server", "a:0"], "port must be"),
        (["--server", "127.0.0.1:1", "--listen", taken], "Address already in use"),
        (["--server", taken, "--listen", taken], "where mcring itself listens"),
        (["-c", lab.directory / "missing.ini"], "No such file"),
    ]:
        result = mcring(*arguments)
        assert result.returncode == 1 and cause in result.err


def has_ipv6():
    interfaces = Path("/proc/net/if_inet6")
    return interfaces.exists() and "0" * 31 + "1" in interfaces.read_text()


@pytest.mark.parametrize("kind", ["name", "ipv6", "unix"])
def test_every_kind_of_address_on_both_sides(lab, kind):
    if kind == "ipv6" and not has_ipv6():
        pytest.skip("this machine has no ::1")

    def address():
        return {"name": "localhost:%d", "ipv6": "[::1]:%d",
                "unix": f"unix:{lab.directory}/%d"}[kind] % free_port()

    behind, second = address(), f"127.0.0.1:{free_port()}"
    lab.server(address=behind.replace("localhost", "127.0.0.1"))
    proxy = lab.proxy([behind], proxy={"listen": f"{address()}, {second}"})
    assert proxy.client().set("a", "v") == b"STORED"
    with Client(second) as client:
        assert client.get("a") == b"v"


def test_a_socket_file_is_replaced_only_if_abandoned(lab):
    path = lab.directory / "socket"
    holder = lab.server(address=f"unix:{path}")
    assert "in use" in mcring("--server", "127.0.0.1:1", "--listen", path).err
    holder.kill()
    lab.proxy(lab.servers(1), proxy={"listen": f"unix:{path}"}).stop()
    assert not path.exists()


def test_threads_auto_follows_the_cpus_allowed(lab):
    cpu = str(min(os.sched_getaffinity(0)))
    proxy = lab.proxy(lab.servers(1), proxy={"threads": "auto"}, prefix=["taskset", "-c", cpu])
    assert proxy.stats()["threads"] == 1


def test_locate_reads_keys_from_arguments_or_input(lab):
    path = lab.file("[pool main]\nserver = a.invalid, [::1]:5, unix:/x name=x\n")
    by_arguments = mcring("locate", "-c", path, "one", "two").out
    assert [line.split("\t")[0] for line in by_arguments.splitlines()] == ["one", "two"]
    assert mcring("locate", "-c", path, stdin=b"\xef\xbb\xbfone\r\n\r\ntwo").out == by_arguments
    assert set(mcring("locate", "--all", "-c", path, "one").out.split()) == {
        "one", "a.invalid:11211", "[::1]:5", "unix:/x"}
    too_long = mcring("locate", "-c", path, "k" * 251, "one")
    assert too_long.returncode == 1 and "250" in too_long.err and too_long.out.startswith("one")


def test_ping(lab, proxy):
    assert mcring("ping", proxy.address).returncode == 0
    assert mcring("ping", "-c", proxy.path).returncode == 0
    assert mcring("ping", MCRING_CONFIG=str(proxy.path)).returncode == 0
    assert mcring("ping", MCRING_LISTEN=proxy.address).returncode == 0
    for address, cause in [(f"127.0.0.1:{free_port()}", "refused"),
                           (proxy.servers[0].address, "another program")]:
        result = mcring("ping", address)
        assert result.returncode == 1 and cause in result.err
    proxy.freeze()
    assert "timed out" in mcring("ping", proxy.address).err
