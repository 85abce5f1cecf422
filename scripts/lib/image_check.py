"""Builds the container image and checks a set, a get, a reload and a stop. Run by test-image."""

import json
import os
import signal
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

from processes import ROOT, Memcached, Process, connect, free_port, wait_for

IMAGE = "localhost/mcring-check"
HOST = "cache.mcring.test"
LARGEST_IMAGE = 20_000_000


def output(*command: str) -> str:
    return subprocess.check_output(command, text=True).strip()


def succeeds(*command: str) -> bool:
    try:
        return subprocess.run(command, capture_output=True).returncode == 0
    except FileNotFoundError:
        return False


def check(claim: str, holds: bool) -> None:
    print(f"{'ok' if holds else 'FAILED'}: {claim}", flush=True)
    if not holds:
        raise SystemExit(1)


class Docker:
    def __init__(self, stack: ExitStack, directory: Path) -> None:
        self.stack = stack
        self.directory = directory
        self.container = ""

    def import_tree(self, tree: Path) -> str:
        archive = str(self.directory / "base.tar")
        output("tar", "-C", str(tree), "-cf", archive, ".")
        output("docker", "import", archive, f"{IMAGE}-base")
        return f"{IMAGE}-base"

    def build(self, arguments: list[str]) -> None:
        output("docker", "build", "--network=host", "-t", IMAGE, *arguments, str(ROOT))
        self.stack.callback(succeeds, "docker", "rmi", IMAGE)

    def describe(self) -> tuple[int, list[str]]:
        """The image's size and its health check."""
        image, = json.loads(output("docker", "image", "inspect", IMAGE))
        return image["Size"], image["Config"]["Healthcheck"]["Test"][1:]

    def command(self, options: list[str]) -> list[str]:
        self.container = f"mcring-check-{free_port()}"
        self.stack.callback(succeeds, "docker", "rm", "-f", self.container)
        return ["docker", "run", "--name", self.container, "--network=host", "--read-only",
                f"--add-host={HOST}:127.0.0.1", *options, IMAGE]

    def run_inside(self, options: list[str], command: list[str]) -> bool:
        return succeeds("docker", "exec", self.container, *command)


class Buildah(Docker):
    """Runs in a chroot, in a PID namespace of its own and with the root mounted read-only."""

    def __init__(self, stack: ExitStack, directory: Path) -> None:
        super().__init__(stack, directory)
        os.environ["BUILDAH_ISOLATION"] = "chroot"
        self.buildah = ["buildah", "--storage-driver=vfs", f"--root={directory}/storage",
                        f"--runroot={directory}/run"]

    def import_tree(self, tree: Path) -> str:
        container = output(*self.buildah, "from", "scratch")
        output(*self.buildah, "add", container, str(tree), "/")
        output(*self.buildah, "commit", "--quiet", "--rm", container, f"{IMAGE}-base")
        return f"{IMAGE}-base"

    def build(self, arguments: list[str]) -> None:
        output(*self.buildah, "build", "--format=docker", "-t", IMAGE, *arguments, str(ROOT))
        self.container = output(*self.buildah, "from", IMAGE)
        self.tree = Path(output(*self.buildah, "mount", self.container))
        self.config = json.loads(output(*self.buildah, "inspect", IMAGE))["Docker"]["config"]

    def describe(self) -> tuple[int, list[str]]:
        size = sum(path.lstat().st_size for path in self.tree.rglob("*"))
        return size, self.config["Healthcheck"]["Test"][1:]

    def enter(self, options: list[str], command: list[str]) -> list[str]:
        """`buildah run` has neither of those, so its mounted tree is entered by hand."""
        (self.tree / "etc/hosts").write_text(f"127.0.0.1 {HOST}\n")
        values: dict[str, list[str]] = {"-e": [], "-v": []}
        for option, value in zip(options[::2], options[1::2]):
            values[option].append(value)
        mounts = [f"mount --bind -o ro {source} {self.tree}{target} && "
                  for source, target, _ in (volume.split(":") for volume in values["-v"])]
        script = f'mount --bind -o ro {self.tree} {self.tree} && {"".join(mounts)} exec "$@"'
        return ["unshare", "--mount", "--pid", "--kill-child", "sh", "-c", script, "sh",
                "env", "-i", *self.config["Env"], *values["-e"], "/usr/sbin/chroot",
                f"--userspec={self.config['User']}", str(self.tree), *command]

    def command(self, options: list[str]) -> list[str]:
        return self.enter(options, self.config["Entrypoint"])

    def run_inside(self, options: list[str], command: list[str]) -> bool:
        return succeeds(*self.enter(options, command))


def bootstrap(directory: Path) -> Path:
    tree = directory / "base"
    release = output("sh", "-c", '. /etc/os-release && echo "$VERSION_CODENAME"')
    sources = output("apt-get", "indextargets", "--format", "$(REPO_URI)",
                     f"Codename: {release}", "Component: main").split()
    output("debootstrap", "--variant=minbase", release, str(tree), sources[0])
    return tree


def ask(address: str, request: str) -> str:
    with connect(address) as connection:
        connection.sendall(f"{request}\r\nquit\r\n".encode())
        return connection.makefile(newline="").read()


def send_signal(engine: Docker, runner: Process, number: signal.Signals) -> None:
    if isinstance(engine, Buildah):
        os.kill(int(Path(f"/proc/{runner.pid}/task/{runner.pid}/children").read_text()), number)
    else:
        output("docker", "kill", "--signal", number.name, engine.container)


def check_running(engine: Docker, options: list[str], address: str, health: list[str]) -> Process:
    runner = Process(engine.command(options), log_path=engine.directory / "log")
    engine.stack.callback(runner.kill)
    runner.wait_until_listening(address)
    check("a set and a get", ask(address, "set a 0 0 1\r\nx\r\nget a")
          == "STORED\r\nVALUE a 0 1\r\nx\r\nEND\r\n")
    check("it is PID 1", "STAT pid 1\r\n" in ask(address, "stats"))
    check("the health check passes", engine.run_inside(options, health))
    return runner


def check_stop(engine: Docker, runner: Process) -> None:
    send_signal(engine, runner, signal.SIGTERM)
    check("SIGTERM stops it with status 0", runner.child.wait(20) == 0)


def check_image(engine: Docker) -> None:
    size, health = engine.describe()
    check(f"{size / 1e6:.1f} MB is under 20 MB", size < LARGEST_IMAGE)
    servers = []
    for _ in range(2):
        server = Memcached()
        engine.stack.callback(server.kill)
        servers.append(server.address.replace("127.0.0.1", HOST))
    address = f"127.0.0.1:{free_port()}"

    print("With MCRING_SERVERS:")
    options = ["-e", f"MCRING_SERVERS={','.join(servers)}", "-e", f"MCRING_LISTEN={address}"]
    check_stop(engine, check_running(engine, options, address, health))

    print("With a mounted file:")
    path = engine.directory / "mounted/mcring.ini"
    path.parent.mkdir()
    text = f"[proxy]\nlisten = {address}\n[pool main]\nserver = {servers[0]}\n"
    path.write_text(text)
    runner = check_running(engine, ["-v", f"{path.parent}:/etc/mcring:ro"], address, health)
    path.write_text(f"{text}server = {servers[1]}\n")
    send_signal(engine, runner, signal.SIGHUP)
    check("SIGHUP reloads it", wait_for(lambda: "servers_up 2" in ask(address, "stats")))
    check_stop(engine, runner)


def main() -> None:
    os.umask(0o022)
    with ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        engine = (Docker if succeeds("docker", "info") else Buildah)(stack, directory)
        base = os.environ.get("BASE")
        if base == "debootstrap":
            base = engine.import_tree(bootstrap(directory))
        engine.build(["--build-arg", f"BASE={base}"] if base else [])
        check_image(engine)


if __name__ == "__main__":
    main()
