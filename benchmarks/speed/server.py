"""`topk serve` under concurrent clients, and how long a blocked item is still served."""

import contextlib
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from filters import histories
from harness import DATA, RELEASE, release_environment, save
from whole import SIZES, workdir_of

from topk_reinforce import Client
from topk_reinforce.common import storage
from topk_reinforce.serving.releases.registry import Registry

TOPK = Path(sys.executable).with_name("topk")
UNBATCHED = "from topk_reinforce.serving.server import batching; batching.MAX_ROWS = 0; "
MAIN = "from topk_reinforce.pipeline.cli import main; main()"
CLIENTS, SECONDS, TAKEDOWN_CLIENTS, PATIENCE = (1, 4, 32), 6, 4, 300
Answer = tuple[float, float, object]
"""When it came, how long it took, and the slate or the error."""


@contextlib.contextmanager
def serving(workdir: Path, setup: str = "", env: dict[str, str] | None = None) -> Iterator[Client]:
    command = [sys.executable, "-c", setup + MAIN, "serve", workdir, "--rest-port=0", "--grpc-port=0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=env, cwd=DATA) as server:
        try:
            address = [server.stdout.readline() for _ in range(2)][1].split()[1]
            yield Client(address, timeout=30, retries=0)
        finally:
            server.terminate()


@contextlib.contextmanager
def load(ask: Callable[[int], object], clients: int) -> Iterator[list[Answer]]:
    """Each client asks again as soon as it has an answer."""
    answers, done = list[Answer](), threading.Event()

    def keep_asking() -> None:
        while not done.is_set():
            started = time.monotonic()
            try:
                answer = ask(len(answers))
            except Exception as error:
                answer = error
            answers.append((time.monotonic(), time.monotonic() - started, answer))

    threads = [threading.Thread(target=keep_asking) for _ in range(clients)]
    for thread in threads:
        thread.start()
    try:
        yield answers
    finally:
        done.set()
        for thread in threads:
            thread.join()


def throughput(rows: int, items: int) -> list[list[str]]:
    """The last release serves its own model of the same logs."""
    users, release, theirs = histories(items), release_environment(), DATA / f"{RELEASE}-workdir"
    run = ["run", f"logs-{rows}", "--workdir", theirs, "--set=training.epochs=2"]
    subprocess.run([sys.executable, "-c", MAIN, *run], env=release, cwd=DATA, check=True)
    table = [["Clients", "Requests/s", "p50 ms", "p99 ms", "Against no batching", "Against the last release"]]
    with (
        serving(workdir_of(items)) as ours,
        serving(workdir_of(items), UNBATCHED) as unbatched,
        serving(theirs, env=release) as released,
    ):
        for clients in CLIENTS:
            times = {ours: [], unbatched: [], released: []}
            for client in list(times) * 3:
                with load(lambda n, x=client: x.recommend([users[n % len(users)]]), clients) as answers:
                    time.sleep(SECONDS / 3)
                times[client] += [taken for _, taken, slates in answers if isinstance(slates, list)]
            (count, *others), percentiles = map(len, times.values()), np.percentile(times[ours], [50, 99])
            cells = [f"{count / SECONDS:.0f}", *(f"{1000 * x:.1f}" for x in percentiles)]
            table.append([str(clients), *cells, *(f"{count / other:.2f}×" for other in others)])
    return table


def takedown(items: int) -> list[str]:
    """Blocks the best item for a new user, and then rolls back to a model from before the block."""
    source, workdir = Registry(f"{workdir_of(items)}/serving"), DATA / "takedown"
    shutil.rmtree(workdir, ignore_errors=True)
    for flavour in ("portable", "scann"):
        for version in (1, 2):
            target = f"{workdir}/serving/{flavour}/{version}"
            storage.copy_folder(source.path(source.in_service, flavour), target, link=True)

    def change(*command: str) -> float:
        """Returns how long the command took, once the server has switched."""
        before, started = answers[-1][2].version, time.monotonic()
        subprocess.run([TOPK, command[0], workdir, *command[1:]], check=True)
        taken = time.monotonic() - started
        while getattr(answers[-1][2], "version", before) == before and time.monotonic() < started + PATIENCE:
            time.sleep(0.1)
        time.sleep(2)
        return taken

    with serving(workdir) as client, load(lambda _: client.recommend([[]])[0], TAKEDOWN_CLIENTS) as answers:
        time.sleep(2)
        item, started = answers[-1][2][0].item, time.monotonic()
        command = change("block", item)
        change("rollback")
    slates = [(when, slate) for when, _, slate in answers if isinstance(slate, list)]
    assert len({slate.version for _, slate in slates}) == 3, "the server did not switch twice"
    last = max(when for when, slate in slates if item in {place.item for place in slate})
    failed = f"{len(answers) - len(slates)} of {len(answers):,}"
    return [f"{items:,}", f"{command:.1f} s", f"{last - started:.1f} s", failed]


if __name__ == "__main__":
    takedowns = [["Items", "The command ends", "The item is last served", "Failed requests"]]
    save("server", throughput(*SIZES[0]), takedowns + [takedown(items) for _, items in SIZES])
