"""Where the server listens. It imports nothing slow, so a taken port is reported at once."""

import ipaddress
import os
import socket
from dataclasses import dataclass

from ...common.errors import InputError

TOKEN = "TOPK_TOKEN"
"""The environment variable, since a command line is open to all."""


@dataclass(frozen=True)
class Addresses:
    host: str
    """An IP address, so that both protocols listen on the same one."""
    rest_port: int
    grpc_port: int

    @classmethod
    def checked(cls, host: str, rest_port: int, grpc_port: int) -> "Addresses":
        """The ports are let go again, since an open port should mean a server that is ready."""
        try:
            found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError):
            raise InputError(f"--host {host!r} is not an address or a known name.") from None
        ipv4_first = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        addresses = cls(str(ipv4_first[4][0]), rest_port, grpc_port)
        if rest_port == grpc_port != 0:
            raise InputError(f"--rest-port and --grpc-port are both {rest_port}. Give each its own.")
        for port, flag in ((rest_port, "--rest-port"), (grpc_port, "--grpc-port")):
            addresses.listen(port, flag).close()
        return addresses

    @property
    def is_loopback(self) -> bool:
        return ipaddress.ip_address(self.host).is_loopback

    def listen(self, port: int, flag: str) -> socket.socket:
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        try:
            return socket.create_server((self.host, port), family=family, dualstack_ipv6=self.host == "::")
        except OSError as error:
            raise self.unusable(port, flag, os.strerror(error.errno or 0)) from None

    def unusable(self, port: int, flag: str, cause: str) -> InputError:
        return InputError(
            f"Cannot listen on {self.with_port(port)}: {cause}. "
            f"Check --host, or choose another {flag}; 0 picks a free one."
        )

    def with_port(self, port: int) -> str:
        return f"[{self.host}]:{port}" if ":" in self.host else f"{self.host}:{port}"
