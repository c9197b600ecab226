"""The machines that `TF_CONFIG` names. Importing this does not load TensorFlow."""

import json
import os
import socket
import time
from dataclasses import dataclass

from ...common.errors import InputError

ROLES = ("chief", "worker")


@dataclass(frozen=True)
class Cluster:
    addresses: list[str]
    """The chief's is first."""
    index: int

    @classmethod
    def from_environment(cls) -> "Cluster | None":
        """None for a machine on its own."""
        try:
            config = json.loads(os.environ.get("TF_CONFIG") or "{}")
            roles = config.get("cluster") or {}
            if others := set(roles) - set(ROLES):
                raise InputError(
                    f"TF_CONFIG has tasks of type {', '.join(sorted(others))}. Training is synchronous, "
                    "so name only a `chief` and `worker`s."
                )
            tasks = [(role, index) for role in ROLES for index in range(len(roles.get(role, [])))]
            if len(tasks) < 2:
                return None
            addresses = [roles[role][index] for role, index in tasks]
            for address in addresses:
                _host_and_port(address)
            return cls(addresses, tasks.index((config["task"]["type"], int(config["task"]["index"]))))
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(
                'TF_CONFIG cannot be read. Unset it, or write it as {"cluster": {"worker": ["host-a:2222", '
                '"host-b:2222"]}, "task": {"type": "worker", "index": 0}}.'
            ) from None

    @property
    def is_chief(self) -> bool:
        return self.index == 0

    def await_chief(self) -> None:
        """Ingestion may take longer than TensorFlow would wait."""
        while True:
            try:
                socket.create_connection(_host_and_port(self.addresses[0]), timeout=10).close()
                return
            except OSError:
                time.sleep(0.5)


def _host_and_port(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    return host.strip("[]"), int(port)
