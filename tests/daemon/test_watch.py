import time

import pytest

from harness import pool_text
from processes import wait_for

LONGER_THAN_THE_QUIET_TIME = 2


@pytest.fixture
def proxy(lab):
    return lab.proxy(lab.servers(3), proxy={"watch": "on"})


def test_rewriting_and_renaming_reload(lab, proxy):
    proxy.servers.pop()
    proxy.write()
    wait_for(lambda: proxy.stats()["servers"] == 2)
    lab.file(pool_text(proxy.servers[:1]).strip()).rename(proxy.path)
    wait_for(lambda: proxy.stats()["servers"] == 1)
    assert "watch changed from on to off" in proxy.log()


def test_a_configmap_swap_reloads(lab, proxy):
    def publish(count):
        (lab.directory / f"v{count}").mkdir()
        lab.file("[proxy]\nwatch = on\n" + pool_text(proxy.servers[:count]), f"v{count}/mcring.ini")
        (lab.directory / "next").symlink_to(f"v{count}")
        (lab.directory / "next").rename(lab.directory / "..data")

    publish(2)
    (lab.directory / "link").symlink_to("..data/mcring.ini")
    (lab.directory / "link").rename(proxy.path)
    wait_for(lambda: proxy.stats()["servers"] == 2)
    publish(1)
    wait_for(lambda: proxy.stats()["servers"] == 1)


def test_a_file_that_is_still_open_is_not_loaded(lab, proxy):
    text = proxy.path.read_text() + f"server = {lab.server().address}\n"
    middle = text.index("server =", text.index("server =") + 1)
    with proxy.path.open("w") as file:
        file.write(text[:middle])
        file.flush()
        time.sleep(LONGER_THAN_THE_QUIET_TIME)  # the writer's pause is the input here
        file.write(text[middle:])
    wait_for(lambda: proxy.stats()["servers"] == 4)
    assert "removed server" not in proxy.log()


def test_a_file_that_was_cut_off_is_not_loaded(proxy):
    proxy.path.write_text(proxy.path.read_text()[:-3])
    proxy.wait_for_log("may be unfinished")
    assert proxy.stats()["reloads"] == 0
