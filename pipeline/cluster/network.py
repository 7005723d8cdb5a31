"""The addresses of this machine, from which a study takes the one network that it listens on."""

import socket

import psutil

from drapsweep.solver.errors import InputError

LOOPBACK = "127.0.0.1"
_ANY_PORT = 9  # the port does not matter, since nothing is sent to it


def format_interfaces() -> str:
    return ", ".join(psutil.net_if_addrs())


def interface_address(interface: str) -> str:
    """Return the IPv4 address of a network interface, or raise InputError if it has none."""
    for each in psutil.net_if_addrs().get(interface, []):
        if each.family == socket.AF_INET:
            return each.address
    raise InputError(
        f"cluster.interface={interface} has no address on this machine. Choose from: {format_interfaces()}."
    )


def check_local_host(host: str) -> None:
    """Raise InputError unless the host is a name or an address of this machine."""
    try:
        family, *_, address = socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM)[0]
        with socket.socket(family) as probe:
            probe.bind(address)
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"cluster.host={host} is not an address of this machine ({error}). Give one of its addresses, or set "
            f"cluster.interface to one of its networks: {format_interfaces()}."
        ) from None


def local_address_towards(host: str) -> str:
    """Return this machine's address on the network that leads to the host.

    This only consults the routing table, and sends nothing to the host.
    """
    family, *_, address = socket.getaddrinfo(host, _ANY_PORT, type=socket.SOCK_DGRAM)[0]
    with socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.connect(address)
        return str(probe.getsockname()[0])
