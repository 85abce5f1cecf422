import re

import pytest

from harness import mcring
from processes import ROOT, free_port

POOL = "[pool main]\nserver = a\n"
# Each line with a comment has a mistake, of whose message that comment is a part.
MISTAKES = """[proxy]
threads = many                  ; whole number
listen = 127.0.0.1:11211
admin_listen = 0.0.0.0:11211    ; cannot both listen
log_levl = info                 ; did you mean

[pool main]
sever = a                       ; did you mean "server"
server = b:0, c:99999, d        ; b:0 ; c:99999
tls = onn                       ; not one of
tls_ca = /nowhere
placement = jump
vnodes = 10                     ; does not apply
server = e weight=2             ; has no weights

[pol other]                     ; unknown section
prefix = x*                     ; not a pattern
server = ${MCRING_NOT_SET}      ; is not set
[pool third]                    ; has no server
prefix = y
[pool fourth]
prefix = z
server = 127.0.0.1:11211        ; mcring itself
hot_spread = on                 ; needs replicas
auth_file = /nowhere            ; No such file
"""


def test_every_mistake_is_reported_once_and_no_consequence_of_one(lab):
    path = lab.file(MISTAKES)
    result = mcring("check", "-c", path)
    expected = [(number, cause.strip()) for number, line in enumerate(MISTAKES.splitlines(), 1)
                for cause in line.split(";")[1:]]
    reported = re.findall(rf"(?m)^{path}:(\d+): (.*)", result.err)
    assert (result.returncode, result.out) == (1, "")
    assert [int(number) for number, _ in reported] == [number for number, _ in expected], result.err
    assert all(cause in text for (_, cause), (_, text) in zip(expected, reported)), result.err


@pytest.mark.parametrize("content", [
    "[pool main]\nserver = a:0", "[pool main]\nsever = a", "[pol main]\nserver = a",
    POOL + "placement = ketamma\nvnodes = 5", POOL + "[pool b]\nprefx = b\nserver = b",
    POOL + "hash = siphash\nhash_secret_file = /nowhere", "[proxy]\n[proxy]\nthreads = 2\n" + POOL,
    POOL + "replicas = two\nwrite_quorum = 2\nserver = b", "[pool main]\ndiscover = 10.0.0.1"])
def test_one_mistake_is_one_line(lab, content):
    assert len(mcring("check", "-c", lab.file(content)).err.splitlines()) == 1


def test_the_file_may_come_from_the_environment(lab):
    assert mcring("check", MCRING_CONFIG=str(lab.file(POOL))).out.endswith("configuration ok\n")


@pytest.mark.parametrize("one, other, clashes", [
    ("127.0.0.1:9", "127.0.0.1:9", True), ("localhost:9", "127.0.0.1:9", True),
    ("0.0.0.0:9", "10.0.0.1:9", True), ("[::1]:9", "[::]:9", True), ("/run/a", "unix:/run/a", True),
    ("0.0.0.0:9", "[::]:9", False), ("127.0.0.1:9", "127.0.0.2:9", False)])
def test_two_listeners_on_one_address(lab, one, other, clashes):
    result = mcring("check", "-c",
                    lab.file(f"[proxy]\nlisten = {one}\nadmin_listen = {other}\n{POOL}"))
    assert (result.returncode, "cannot both listen" in result.err) == (clashes, clashes)


def test_the_example_s_listeners_can_all_be_used(lab, authority):
    text = re.sub(r"(?m)^;(listen_tls|admin_listen) =", r"\1 =",
                  (ROOT / "conf/mcring.ini").read_text())
    text = text.replace("[proxy]", f"[proxy]\nlisten_tls_cert = {authority.issue('a')}", 1)
    assert mcring("check", "-c", lab.file(text)).returncode == 0


def test_connect_tries_each_server_with_tls_and_login(lab, authority):
    users = lab.file("app:secret\n", "users")
    good, wrong = (lab.secure_server(authority, "-Y", str(file))
                   for file in (users, lab.file("app:other\n", "others")))
    unguarded, stranger = lab.secure_server(authority), lab.secure_server(authority, names=["x"])
    frozen = lab.secure_server(authority)
    frozen.freeze()
    findings = {good.address: r"ok: memcached 1\.\d+\.\d+, TLS, logged in; lacks: ",
                unguarded.address: "ok: .*asks for no password",
                wrong.address: "FAILED: it refused the user", stranger.address: "FAILED: TLS: ",
                frozen.address: "FAILED: timed out",
                f"127.0.0.1:{free_port()}": "FAILED: Connection refused"}
    head = f"[pool main]\ntls = on\ntls_ca = {authority.path}\nauth_file = {users}\nserver = "
    result = mcring("check", "--connect", "-c", lab.file(head + ", ".join(findings)))
    assert result.returncode == 1 and "4 of its servers" in result.out
    for address, finding in findings.items():
        assert re.search(f"(?m)^server {address} of pool main: {finding}", result.out), result.out
    assert mcring("check", "--connect", "-c", lab.file(head + good.address)).returncode == 0


def placed(lab, text, **environment):
    return mcring("locate", "--all", "-c", lab.file(text), "${A}key", "xkey", **environment)


def test_variables_come_from_the_environment(lab):
    expanded = placed(lab, "[pool main]\nserver = ${LIST}, c:${PORT:-7} weight=${A:-2}\n"
                           "vnodes = ${EMPTY:-9}\nfleet = ${FLEET:-}\n", LIST="a, b", EMPTY="")
    plain = placed(lab, "[pool main]\nserver = a, b, c:7 weight=2\nvnodes = 9\n")
    assert expanded.out == plain.out != ""
    for value, cause in [("${", "closing }"), ("${1}", "neither"), ("${A:-${B}}", "neither"),
                         ("${MISSING}", "MISSING is not set"), ("${LINES}", "line break")]:
        assert cause in placed(lab, f"[pool main]\nserver = {value}", LINES="a\nserver = b").err


def test_text_that_was_valid_is_expanded_only_on_request(lab):
    def owners(text):
        return [line.split("\t")[1] for line in placed(lab, text, A="x").out.splitlines()]

    text = POOL + "[pool b]\nprefix = ${A}\nserver = b\n"
    assert owners(text) == ["b:11211", "a:11211"]
    assert "line 4: its ${ is taken as text" in mcring("check", "-c", lab.file(text)).err
    assert owners(text + "[proxy]\nexpand_variables = on") == ["a:11211", "b:11211"]
    assert owners(text.replace("$", "$$") + "[proxy]\nexpand_variables = on") == owners(text)
