"""The one network that a study listens on."""

import socket

import psutil

from drapsweep.solver.errors import InputError

LOOPBACK = "127.0.0.1"
_ANY_PORT = 9


def interfaces() -> str:
    return ", ".join(psutil.net_if_addrs())


def address_of(interface: str) -> str:
    for each in psutil.net_if_addrs().get(interface, []):
        if each.family == socket.AF_INET:
            return each.address
    raise InputError(f"cluster.interface={interface} has no address here. Choose from: {interfaces()}.")


def check_own(host: str) -> None:
    try:
        family, *_, address = socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM)[0]
        with socket.socket(family) as probe:
            probe.bind(address)
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"cluster.host={host} is no address of this machine ({error}). Give one that is, or name the network "
            f"with cluster.interface, from: {interfaces()}."
        ) from None


def address_facing(host: str) -> str:
    """This machine's address on the network that leads to the host. It asks the routing table, and sends nothing."""
    family, *_, address = socket.getaddrinfo(host, _ANY_PORT, type=socket.SOCK_DGRAM)[0]
    with socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.connect(address)
        return str(probe.getsockname()[0])
