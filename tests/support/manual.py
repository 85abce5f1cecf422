"""Reads the manual, for the tests that check it."""

import re

from certificates import Authority
from harness import mcring
from processes import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """The language and the text of each block of code."""
    return re.findall(r"(?ms)^```(\w*)\n(.*?)^```$", page.read_text())


def check_configurations(lab, with_discovery):
    """Returns what `mcring check` says of each ini block, given the files that those name."""
    authority = Authority(lab.directory)
    for name in ["ca.crt", "clients-ca.crt"]:
        lab.file(authority.path.read_text(), name)
    certificate = authority.issue("localhost").read_text()
    for name in ["client.pem", "mcring.crt", "mcring.key"]:
        lab.file(certificate, name)
    for name in ["cache-login", "users"]:
        lab.file("app:s3cret\n", name)
    return [mcring("check", "-c", lab.file(text, "block.ini"))
            for page in PAGES for language, text in blocks(page)
            if language == "ini" and ("\ndiscover" in text) == with_discovery]
