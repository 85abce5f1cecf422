"""
Consul and Kubernetes themselves, if their programs are on the PATH. test_dns.py gives each test a
network of its own. Kubernetes runs without a kubelet: the test starts each pod's memcached.
"""

import json
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from urllib.request import Request, urlopen

import pytest
import yaml

from discovering import members
from fleets import KEYS, Witness, await_repair, await_ring, fleet
from pools import held_by
from processes import ROOT, Process, accepts, wait_for


def need(*programs):
    if missing := [program for program in programs if not shutil.which(program)]:
        pytest.skip(f"not installed: {', '.join(missing)}")


def start(lab, *command):
    return lab.own(Process(list(map(str, command)), log_path=lab.directory / f"{command[0]}.log"))


def named(*names):
    return [SimpleNamespace(address=f"{name}:11211") for name in names]


def consul(path, body):
    with suppress(OSError), urlopen(Request(f"http://127.0.0.1:8500/v1/catalog/{path}",
                                            json.dumps(body).encode(), method="PUT")) as response:
        return response.status == 200


def register(number, host, health="passing"):
    return consul("register", {
        "Node": f"cache{number}", "Address": f"127.0.1.{host}",
        "Service": {"Service": "memcached", "Port": 11211},
        "Check": {"Name": "tcp", "ServiceID": "memcached", "Status": health}})


@pytest.mark.parametrize("setting", ["discover", "discover_srv"])
def test_consul(lab, setting):
    need("consul")
    start(lab, "consul", "agent", "-dev", "-dns-port=53", "-hcl=disable_update_check=true")
    servers = [lab.server(address=f"127.0.1.{host}:11211") for host in range(1, 6)]
    for number in range(1, 6):
        wait_for(lambda: register(number, number))
    ring = (servers if setting == "discover"
            else named(*(f"cache{number}.node.dc1.consul" for number in range(1, 6))))
    options = {setting: "memcached.service.consul", "refresh_interval": "100ms"}
    proxies = fleet(lab, [], 2, **options)
    await_ring(proxies, ring)
    with Witness(proxies) as witness:
        register(5, 5, "critical")
        wait_for(lambda: members(proxies[0])[ring[4].address]["missing_since"])
        witness.advance()
        assert proxies[0].stats()["ring_version"] == 1
        for proxy in proxies:
            proxy.reload(discover_grace="1s")
        await_ring(proxies, ring[:4])
    witness.assert_flawless()
    assert not held_by(servers[4], KEYS)


class Kubernetes:
    def __init__(self, lab, authority):
        self.lab = lab
        self.servers = {}
        # Kubernetes refuses 127.0.0.0/8 for pods, so the loopback device gets another range.
        subprocess.run(["ip", "address", "add", "10.9.0.1/24", "dev", "lo"], check=True)
        key = authority.issue("127.0.0.1")
        self.config = lab.file(json.dumps({
            "apiVersion": "v1", "kind": "Config", "current-context": "c",
            "clusters": [{"name": "c", "cluster": {"server": "https://127.0.0.1:6443",
                                                   "certificate-authority": str(authority.path)}}],
            "users": [{"name": "u", "user": {"token": "t"}}],
            "contexts": [{"name": "c", "context": {"cluster": "c", "user": "u"}}]}), "kubeconfig")
        start(lab, "etcd", "--data-dir", lab.directory / "etcd")
        start(lab, "kube-apiserver", "--etcd-servers=http://127.0.0.1:2379",
              "--bind-address=127.0.0.1", "--advertise-address=10.9.0.1",
              f"--tls-cert-file={key}", f"--tls-private-key-file={key}",
              f"--service-account-key-file={key}", f"--service-account-signing-key-file={key}",
              "--service-account-issuer=test", "--service-cluster-ip-range=10.8.0.0/24",
              f"--token-auth-file={lab.file('t,u,1,system:masters', 'tokens')}")
        wait_for(lambda: self.run("get", "--raw=/readyz", check=False), "Kubernetes", 90)
        self.create("Node", "node")
        start(lab, "kube-controller-manager", f"--kubeconfig={self.config}", "--secure-port=0",
              "--leader-elect=false",
              "--controllers=statefulset,endpointslice,serviceaccount,deployment,disruption")
        start(lab, "coredns", "-conf", lab.file(
            f".:53 {{\nbind 127.0.0.1\nkubernetes cluster.local {{\nkubeconfig {self.config} c\n"
            "}\nloadbalance\n}\n", "Corefile"))
        wait_for(lambda: accepts("127.0.0.1:53"))
        Path("/etc/resolv.conf").write_text(
            "nameserver 127.0.0.1\noptions ndots:5\n"
            "search default.svc.cluster.local svc.cluster.local cluster.local\n")

    def create(self, kind, name, **rest):
        self.run("create", "-f", self.lab.file(json.dumps(
            {"apiVersion": "v1", "kind": kind, "metadata": {"name": name}, **rest}), "new.json"))

    def run(self, *arguments, check=True):
        return subprocess.run(["kubectl", f"--kubeconfig={self.config}",
                               f"--cache-dir={self.lab.directory}/cache", *map(str, arguments)],
                              check=check, stdout=subprocess.PIPE, text=True).stdout

    def bind_pod(self, pod):
        wait_for(lambda: self.run("get", "pod", pod, "--ignore-not-found"), pod, 60)
        self.create("Binding", pod, target={"kind": "Node", "name": "node"})

    def report_pod(self, pod, ip, is_ready=True):
        self.run("patch", "pod", pod, "--subresource=status", "--patch", json.dumps({"status": {
            "phase": "Running", "podIP": ip, "podIPs": [{"ip": ip}],
            "conditions": [{"type": "Ready", "status": str(is_ready)}]}}))

    def start_pod(self, number, host):
        pod, ip = f"memcached-{number}", f"10.9.0.{host}"
        self.bind_pod(pod)
        self.servers[number] = self.lab.server(address=f"{ip}:11211")
        self.report_pod(pod, ip)

    def evict(self, pod):
        eviction = self.lab.file(json.dumps(
            {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}}), "out.json")
        return "Success" in self.run("create", "-f", eviction, "--raw",
                                     f"/api/v1/namespaces/default/pods/{pod}/eviction", check=False)


def test_the_kubernetes_example(lab, authority):
    need("etcd", "kube-apiserver", "kube-controller-manager", "kubectl", "coredns")
    kubernetes = Kubernetes(lab, authority)
    kubernetes.run("apply", "-f", ROOT / "conf/kubernetes.yaml")
    for number in range(3):
        kubernetes.start_pod(number, 10 + number)
    ini = yaml.safe_load(kubernetes.run("get", "configmap", "mcring", "-o=yaml"))["data"]
    options = {"discover_srv": ini["mcring.ini"].split("discover_srv = ")[1].split()[0],
               "refresh_interval": "200ms"}
    ring = named(*(f"memcached-{number}.memcached.default.svc.cluster.local"
                   for number in range(3)))
    proxies = fleet(lab, [], 2, **options)
    await_ring(proxies, ring)
    version = proxies[0].stats()["ring_version"]

    with Witness(proxies) as witness:
        kubernetes.servers[1].kill()
        kubernetes.run("delete", "pod", "memcached-1", "--force")
        wait_for(lambda: members(proxies[0])[ring[1].address]["missing_since"])
        kubernetes.start_pod(1, 20)
        await_repair(proxies)
    assert max(witness.lags, default=0) <= 1 and proxies[0].stats()["ring_version"] == version

    with Witness(proxies) as witness:
        kubernetes.run("label", "pod", "memcached-2", "in-ring-")
        wait_for(lambda: members(proxies[0])[ring[2].address]["missing_since"])
        proxies += fleet(lab, [], 1, **options)
        await_repair(proxies)
        witness.use(proxies)
        for proxy in proxies:
            proxy.reload(discover_grace="1s")
        await_ring(proxies, ring[:2])
        kubernetes.run("scale", "statefulset", "memcached", "--replicas=2")
        kubernetes.servers[2].kill()
    witness.assert_flawless()


def test_the_zones_example_restarts_one_server_at_a_time(lab, authority):
    need("etcd", "kube-apiserver", "kube-controller-manager", "kubectl", "coredns")
    kubernetes = Kubernetes(lab, authority)
    example = (ROOT / "conf/kubernetes-zones.yaml").read_text()
    kubernetes.run("apply", "-f", lab.file(example, "zones.yaml"))
    pods = [f"memcached-{zone}-{number}" for zone in "ab" for number in range(2)]
    for host, pod in enumerate(pods, 10):
        kubernetes.bind_pod(pod)
        kubernetes.report_pod(pod, f"10.9.0.{host}")

    def field(kind, path):
        return kubernetes.run("get", kind, f"-o=jsonpath={{.items[*].{path}}}").split()

    kubernetes.run("apply", "-f", lab.file(example.replace("memcached:1.6", "new"), "zones.yaml"))
    wait_for(lambda: field("statefulsets", "status.observedGeneration") == ["2", "2"])
    assert field("pods", "metadata.deletionTimestamp") == []

    wait_for(lambda: kubernetes.evict("memcached-a-1"), "the first eviction")
    kubernetes.run("delete", "pod", "memcached-a-1", "--force")
    kubernetes.bind_pod("memcached-a-1")
    kubernetes.report_pod("memcached-a-1", "10.9.0.20", is_ready=False)
    proxy = lab.proxy([], admin=True, discover_srv="_memcache._tcp.memcached-a",
                      refresh_interval="200ms")
    wait_for(lambda: "10.9.0.20:11211" in [one["endpoint"] for one in members(proxy).values()])
    assert not kubernetes.evict("memcached-b-1")
    kubernetes.report_pod("memcached-a-1", "10.9.0.20")
    wait_for(lambda: kubernetes.evict("memcached-b-1"), "the second eviction")
