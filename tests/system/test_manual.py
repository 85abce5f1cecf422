"""The manual's commands, configurations and links."""

import os
import re
import signal
import subprocess

import pytest

from manual import PAGES, blocks, check_configurations
from processes import ROOT, free_port


@pytest.mark.mostly_waits
def test_getting_started_works_as_written(lab):
    ports = {}
    script, expected = "set -e\n", []
    for language, text in blocks(ROOT / "docs/getting-started.md"):
        text = re.sub(r"\b2[12]\d{3}\b",
                      lambda port: ports.setdefault(port[0], str(free_port())), text)
        if language == "sh":
            script += text + "echo ====\n"
            expected.append([])
        else:
            expected[-1] += text.splitlines()
    with subprocess.Popen(["bash", lab.file(script, "steps.sh")], cwd=ROOT, text=True,
                          stdout=open(lab.directory / "output", "w"), start_new_session=True,
                          env={**os.environ, "TMPDIR": str(lab.directory)}) as shell:
        try:
            shell.wait(120)
        finally:
            if shell.returncode != 0:
                os.killpg(shell.pid, signal.SIGKILL)
    *steps, rest = (lab.directory / "output").read_text().split("====\n")
    assert shell.returncode == 0, rest
    assert len(steps) == len(expected) and sum(map(len, expected)) > 5
    for step, lines in zip(steps, expected):
        assert set(lines) <= set(step.splitlines()), step


def test_every_configuration_is_valid(lab):
    """Those that would ask DNS are checked in tests/discovery/inside_dns.py."""
    results = check_configurations(lab, with_discovery=False)
    assert len(results) > 5
    assert [result.err for result in results if result.returncode != 0] == []


def anchors(page):
    text = re.sub(r"(?ms)^```.*?^```$", "", page.read_text())
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
            for title in re.findall(r"(?m)^#+ (.*)", text)}


def test_every_link_leads_somewhere():
    links = [(page, *link) for page in PAGES
             for link in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text())]
    assert len(links) > 100
    broken = [f"{page.name}: {path}#{anchor}" for page, path, anchor in links
              if not (target := page.parent / path if path else page).exists()
              or (anchor and anchor not in anchors(target))]
    assert broken == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_log_lines_in_troubleshooting_are_the_program_s():
    source = "".join(path.read_text() for path in (ROOT / "src").glob("*/*.c"))
    source = re.sub(r'"\s*\n\s*"', "", source)
    table = (ROOT / "docs/troubleshooting.md").read_text().partition("## By log line")[2]
    lines = re.findall(r"(?m)^\| `(.*?)` \|", table)
    assert len(lines) > 15
    # Words in capitals stand for what varies.
    assert [piece for line in lines for piece in re.split(r"\b[A-Z]+\b", line)
            if piece.strip(" :;,") not in source] == []
