import os
import re
import signal
import subprocess

from harness import Client
from processes import ROOT, accepts, free_port, wait_for


def test_the_demo_serves_and_cleans_up(lab):
    environment = {**os.environ, "TMPDIR": str(lab.directory), "MCRING_DEMO_PORT": str(free_port())}
    with subprocess.Popen([ROOT / "scripts/demo"], stdout=subprocess.PIPE, text=True,
                          env=environment, start_new_session=True) as demo:
        try:
            output = ""
            while "Ctrl-C" not in output and (line := demo.stdout.readline()):
                output += line
            address = re.search(r"listening on (\S+)\.", output)[1]
            with Client(address) as client:
                subprocess.run(["bash", "-c", " && ".join(
                    re.findall(r"echo 'server.*|kill -HUP \d+", output))], check=True)
                wait_for(lambda: client.stats()["servers"] == 4)
                assert len(client.get_many([f"user:{number}" for number in range(1, 9)])) == 8
        finally:
            os.killpg(demo.pid, signal.SIGINT)
            demo.communicate(timeout=30)
    assert demo.returncode == 0
    assert not any(map(accepts, re.findall(r"127\.0\.0\.1:\d+", output)))
    assert not list(lab.directory.iterdir())
