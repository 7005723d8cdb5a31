"""Virtual hosts for the tests of real batch systems.

Each host is a set of Linux namespaces on this machine. The hosts are connected to each other, and to nothing else.
"""

import os
import shlex
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import psutil

import drapsweep.conf
import drapsweep.pipeline
import drapsweep.solver

USERS = {"owner": 61001, "other": 61002}  # user names and ids, which exist only on the virtual hosts
ADDRESSES = {"login": "192.0.2.1", "node1": "192.0.2.11", "node2": "192.0.2.12", "node3": "192.0.2.13"}
NETWORK = "ib0"  # the network interface of the login node; on the other nodes it is eth0

# These paths exist only inside the hosts.
SITE = Path("/run/site")  # the batch system's own files
SHARED = Path("/run/shared")
LOCAL = Path("/run/local")  # each host's own disk, with its home folder

_NAMESPACES = ["--net", "--uts", "--mount", "--pid"]
_UNSHARE = ["unshare", *_NAMESPACES, "--fork", "--kill-child", "--mount-proc"]


def unavailable_reason():
    """Return the reason why this machine cannot create virtual hosts, or None if it can."""
    if sys.platform != "linux" or os.geteuid() != 0:
        return "making network namespaces needs root on Linux"
    for command in ("unshare", "nsenter", "setpriv", "ip"):
        if not shutil.which(command):
            return f"making network namespaces needs {command}"
    links = "ip link add one type veth peer name two && ip link add three type bridge"
    probe = subprocess.run([*_UNSHARE, "sh", "-c", links], capture_output=True, text=True)
    return f"this machine cannot make network namespaces: {probe.stderr.strip()}" if probe.returncode else None


def _bind(source, target):
    return f"mkdir -p {shlex.quote(str(target))}; mount --bind {shlex.quote(str(source))} {shlex.quote(str(target))}"


def _private_tmp_lines():
    """Return shell lines that give a host a private /tmp, and let its users reach Python and drapsweep.

    Those may lie under a folder that only root can enter. Such a folder is covered with an empty file system, and the
    needed paths are mounted again inside it.
    """
    packages = (drapsweep.conf, drapsweep.pipeline, drapsweep.solver)
    needed = sorted({Path(sys.prefix), Path(sys.base_prefix), *(Path(each.__file__).parent for each in packages)})
    closed = {folder for path in needed for folder in path.parents if not folder.stat().st_mode & stat.S_IXOTH}
    lines = [_bind(path, f"/run/kept/{number}") for number, path in enumerate(needed)]
    for folder in sorted({Path("/tmp"), *closed}, reverse=True):
        lines.append(f"mount -t tmpfs -o mode=1777 none {shlex.quote(str(folder))}")
    return lines + [_bind(f"/run/kept/{number}", path) for number, path in enumerate(needed)]


class Host:
    """A virtual host, which ends with all its processes when its standard input closes.

    It therefore also ends when the tests are killed.
    """

    def __init__(self, name, folder, environment, shares):
        self.name = name
        self.address = ADDRESSES[name]
        self.local = folder / name
        self._environment = environment
        self.local.mkdir()
        os.chown(self.local, USERS["owner"], USERS["owner"])
        lines = [
            f"set -e; umask 022; hostname {name}; ip link set lo up; mount -t tmpfs -o mode=755 none /run",
            _bind(folder / "site", SITE),
            _bind(self.local, LOCAL),
            _bind(folder / "shared", SHARED) if shares else "",
            *(f"mount --bind {SITE}/{file} /etc/{file}" for file in ("hosts", "passwd", "group")),
            *_private_tmp_lines(),
            "echo up; read -r _",
        ]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._unshare = psutil.Popen([*_UNSHARE, "bash", "-c", "\n".join(lines)], text=True, **pipes)
        assert self._unshare.stdout.readline() == "up\n"
        (self.init,) = self._unshare.children()

    def command(self, arguments, user=None, **environment):
        """Return the command line that runs a command on this host, as `user` or else as root."""
        prefix = ["nsenter", "--target", str(self.init.pid), *_NAMESPACES]
        if user:
            prefix += ["setpriv", f"--reuid={USERS[user]}", f"--regid={USERS[user]}", "--clear-groups"]
        settings = [f"{name}={value}" for name, value in (self._environment | environment).items()]
        return [*prefix, "env", "-i", f"--chdir={LOCAL}", *settings, *map(str, arguments)]

    def run(self, *arguments, user=None, check=True, **environment):
        """Run a command on this host and return the completed process. With `check`, fail unless it succeeds."""
        completed = subprocess.run(
            self.command(arguments, user, **environment), capture_output=True, text=True, timeout=240
        )
        assert not (check and completed.returncode), (arguments, completed.stdout, completed.stderr)
        return completed

    def daemon(self, *arguments):
        """Start a program that puts itself in the background, with its output in daemons.log."""
        with (self.local / "daemons.log").open("a") as log:
            subprocess.run(self.command(arguments), stdout=log, stderr=log, stdin=subprocess.DEVNULL, check=True)

    def processes(self, user="owner"):
        """Return the user's processes on this host."""
        namespace = Path(f"/proc/{self.init.pid}/ns/pid").readlink()
        processes = []
        for process in psutil.process_iter(["uids", "cmdline"]):
            try:
                is_here = Path(f"/proc/{process.pid}/ns/pid").readlink() == namespace
            except OSError:
                continue
            if is_here and process.info["cmdline"] and process.info["uids"].real == USERS[user]:
                processes.append(process)
        return processes

    def listening_addresses(self, user="owner"):
        """Return the (address, port) pairs on which the user's processes listen."""
        lines = self.run("ss", "--listening", "--tcp", "--udp", "--numeric", "--extended").stdout.splitlines()
        return [tuple(line.split()[4].rsplit(":", 1)) for line in lines if f"uid:{USERS[user]} " in line]

    def power_off(self):
        if self._unshare.returncode is None:
            self._unshare.communicate()


class Hosts:
    """A login node and three compute nodes, connected by a network bridge.

    The login node always has the folder SHARED. The compute nodes have it only with `shares`.
    """

    def __init__(self, folder, environment, shares=True):
        self.site = folder / "site"
        self.shared = folder / "shared"
        self.site.mkdir()
        self.shared.mkdir()
        os.chown(self.shared, USERS["owner"], USERS["owner"])
        self._write_names()
        # The tests compare results from the hosts and from this process bit for bit, so both need the same BLAS kernel.
        blas = {name: os.environ[name] for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE") if name in os.environ}
        environment = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin", "HOME": LOCAL, "LANG": "C.UTF-8"} | blas | environment
        self.all = [Host(name, folder, environment, shares or name == "login") for name in ADDRESSES]
        self.login, *self.nodes = self.all
        self._connect()

    def _write_names(self):
        """Write the files that the hosts see as /etc/hosts, /etc/passwd and /etc/group."""
        hosts = "".join(f"{address} {name}\n" for name, address in ADDRESSES.items())
        users = "".join(f"{name}:x:{number}:{number}::{LOCAL}:/bin/bash\n" for name, number in USERS.items())
        groups = "".join(f"{name}:x:{number}:\n" for name, number in USERS.items())
        (self.site / "hosts").write_text(f"127.0.0.1 localhost\n{hosts}")
        (self.site / "passwd").write_text(Path("/etc/passwd").read_text() + users)
        (self.site / "group").write_text(Path("/etc/group").read_text() + groups)

    def _connect(self):
        """Create the bridge on the login node, and connect each compute node to it."""

        def bring_up(host, link):
            host.run("sh", "-ec", f"ip address add {host.address}/24 dev {link}; ip link set {link} up")

        self.login.run("ip", "link", "add", NETWORK, "type", "bridge")
        bring_up(self.login, NETWORK)
        for node in self.nodes:
            in_login = ["nsenter", "--target", str(self.login.init.pid), "--net"]
            pair = ["ip", "link", "add", node.name, "type", "veth", "peer", "name", "eth0", "netns", str(node.init.pid)]
            subprocess.run([*in_login, *pair], check=True)
            self.restore(node)
            bring_up(node, "eth0")

    def cut_off(self, node):
        """Drop all of the node's packets, without telling either end of a connection."""
        self.login.run("ip", "link", "set", node.name, "nomaster")

    def restore(self, node):
        """Attach the node to the bridge, which undoes `cut_off`."""
        self.login.run("ip", "link", "set", node.name, "master", NETWORK, "up")

    def close(self):
        for host in self.all:
            host.power_off()
