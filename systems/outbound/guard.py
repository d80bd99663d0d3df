"""Decides which addresses webhooks may reach."""

import socket
from collections.abc import Iterable
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network

from base.errors import Invalid

IpAddress = IPv4Address | IPv6Address
Network = IPv4Network | IPv6Network

# The special-purpose ranges, listed because `is_global` varies with the Python release.
_NOT_PUBLIC = [
    ip_network(network)
    for network in (
        *("0.0.0.0/8", "10.0.0.0/8", "100.64.0.0/10", "127.0.0.0/8", "169.254.0.0/16"),
        *("172.16.0.0/12", "192.0.0.0/24", "192.0.2.0/24", "192.88.99.0/24", "192.168.0.0/16"),
        *("198.18.0.0/15", "198.51.100.0/24", "203.0.113.0/24", "224.0.0.0/3"),
        *("2001::/23", "2001:db8::/32", "2002::/16", "3fff::/20"),
    )
]
_GLOBAL_UNICAST = IPv6Network("2000::/3")
_NAT64 = IPv6Network("64:ff9b::/96")


def is_public(address: IpAddress) -> bool:
    if isinstance(address, IPv6Address):
        if address in _NAT64:  # How an IPv6-only host reaches IPv4.
            return is_public(IPv4Address(int(address) & 0xFFFFFFFF))
        if address not in _GLOBAL_UNICAST:
            return False
    return not any(address in network for network in _NOT_PUBLIC)


class Guard:
    def __init__(self, allowed: Iterable[Network] = ()) -> None:
        self._allowed = tuple(allowed)

    def permits(self, text: str) -> bool:
        address = ip_address(text)
        if isinstance(address, IPv6Address):
            address = address.ipv4_mapped or address
        return any(address in network for network in self._allowed) or is_public(address)

    def check_host(self, host: str) -> None:
        """Refuses what a URL's host shows by itself. Names are judged when they are resolved."""
        host = host.rstrip(".")
        if host == "localhost" or host.endswith(".localhost"):
            permitted = self.permits("127.0.0.1") or self.permits("::1")
        else:
            try:
                permitted = self.permits(host)
            except ValueError:
                permitted = True
                _refuse_disguised(host)
        if not permitted:
            raise Invalid(refusal(host), code="destination_refused")


def refusal(host: str) -> str:
    return (
        f"{host} is not a public address. An operator can allow its network with "
        "--allow-network or INORDER_ALLOW_NETWORKS."
    )


def _refuse_disguised(host: str) -> None:
    """127.1, 2130706433 and 0x7f.1 are addresses to a resolver, and no domain ends in a number."""
    try:
        socket.inet_aton(host)
    except OSError:
        if not host.rpartition(".")[2].isdigit():
            return
    raise Invalid(
        f"The host {host} is ambiguous. Write an IPv4 address as four decimal numbers.",
        code="destination_refused",
    )
