import json
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from topk_reinforce.common import storage
from topk_reinforce.common.errors import BusyError
from topk_reinforce.common.storage import lease
from topk_reinforce.common.storage.lease import Lease
from topk_reinforce.common.storage.locks import lease_on

HOLD = """
import sys
from topk_reinforce.common import storage
with storage.exclusive(sys.argv[1], "it"):
    print("held", flush=True)
    sys.stdin.read()
"""


def test_a_lock_refuses_a_second_process_and_is_free_once_its_holder_is_killed(place):
    command = [sys.executable, "-c", HOLD, f"{place}/lock"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as holder:
        assert holder.stdout.readline() == "held\n"
        with pytest.raises(BusyError, match="Another run is using it"), storage.exclusive(command[-1], "it"):
            pass
        holder.kill()
    with storage.exclusive(command[-1], "it", wait=60), storage.exclusive(command[-1], "it", wait=60):
        storage.confirm_locks()
    assert storage.walk(f"{place}/lock.leases") == {}


def test_contenders_that_start_together_and_wait_take_turns(place):
    start, counter = threading.Barrier(3), f"{place}/counter"
    storage.write_bytes(counter, b"")

    def add(_):
        start.wait()
        with storage.exclusive(f"{place}/lock", "it", wait=120):
            storage.write_bytes(counter, storage.read_bytes(counter) + b"+")

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(add, range(3)))
    assert storage.read_bytes(counter) == b"+++"


def test_a_lease_that_is_not_renewed_lapses_and_its_holder_learns_of_it(place):
    dead, heir = (Lease(place, "it") for _ in range(2))
    dead.write("held", seconds=0.5)
    heir.acquire()
    with pytest.raises(BusyError, match="another run took it"):
        dead.confirm()
    heir.confirm()
    assert json.loads(storage.read_bytes(heir.path))["state"] == "held"


def test_steps_hand_a_lock_on_and_keep_others_out_between_them(place):
    lock = f"{place}/lock"
    with storage.shared_by_steps(lock, "it", None, gap=600) as token:
        pass
    for rival in (storage.exclusive(lock, "it"), storage.shared_by_steps(lock, "it", None, gap=600)):
        with pytest.raises(BusyError, match="Another run is using it"), rival:
            pass
    with pytest.raises(KeyError), storage.shared_by_steps(lock, "it", token, gap=600):
        raise KeyError
    assert storage.walk(lease_on(lock, "it").folder) == {}
    with storage.shared_by_steps(lock, "it", token, gap=0):
        assert list(storage.walk(lease_on(lock, "it").folder)) == [f"{token}.json"]
    assert storage.walk(lease_on(lock, "it").folder) == {}


def test_a_lease_that_is_renewed_between_a_rivals_listing_and_its_reading_stands(place, monkeypatch):
    holder, rival = (Lease(place, "it") for _ in range(2))
    holder.write("parked", seconds=600)
    time.sleep(2.2)

    def renew_then_read(path):
        monkeypatch.undo()
        holder.write("held", seconds=1)
        return storage.read_bytes(path)

    monkeypatch.setattr(lease, "read_bytes", renew_then_read)
    rival.write("claiming")
    assert [claim.path for claim in rival._rivals()] == [holder.path]
    assert storage.exists(holder.path)
