import os
import re
import signal
import subprocess

from harness import Client
from processes import ROOT, accepts, free_port, wait_for


def run(lines):
    return subprocess.run(["bash", "-c", "\n".join(lines)], capture_output=True, text=True).stdout


def test_the_demo_serves_and_cleans_up(lab):
    environment = {**os.environ, "TMPDIR": str(lab.directory), "MCRING_DEMO_PORT": str(free_port())}
    with subprocess.Popen([ROOT / "scripts/demo"], stdout=subprocess.PIPE, text=True,
                          env=environment, start_new_session=True) as demo:
        try:
            output = ""
            while "Ctrl-C" not in output and (line := demo.stdout.readline()):
                output += line
            ports = re.search(r"ports ([\d ]+)\.", output)[1].split()
            key = re.search(r"'set (\S+)", output)[1]
            client, *steps = re.findall(r"(?m)^    ((?:mc|kill|echo)\b.*)", output)
            replies = run([client, *steps[:4]])
            with Client(f"127.0.0.1:{ports[2]}") as last:
                wait_for(lambda: (text := run([client, steps[4]])).count("hello") == 7
                         and key not in text)
                run(steps[5:])
                wait_for(lambda: last.stats()["ring_version"] == 2)
                assert len(last.get_many([f"user:{number}" for number in range(1, 9)])) == 7
            assert replies.strip() == "STORED"
        finally:
            os.killpg(demo.pid, signal.SIGINT)
            demo.communicate(timeout=30)
    assert demo.returncode == 0
    assert not any(map(accepts, re.findall(r"127\.0\.0\.1:\d+", output)
                       + [f"127.0.0.1:{port}" for port in ports]))
    assert not list(lab.directory.iterdir())
