import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from topk_reinforce.serving.server.batching import Batcher
from topk_reinforce.serving.server.refusals import Refusal


@pytest.mark.parametrize(("last", "calls"), [(b"e", 2), (b"bad", 5)])
def test_waiting_requests_are_merged_and_a_refusal_fails_only_its_own(last, calls):
    seen, release = [], threading.Event()

    def predict(rows):
        seen.append(rows.tolist())
        release.wait(60)
        if b"bad" in rows:
            raise Refusal("bad")
        return {"joined": np.array([b"".join(row) for row in rows])}

    batcher, futures = Batcher(predict, calls_at_once=1), []
    with ThreadPoolExecutor(4) as threads:
        for rows in [[[b"a"]], [[b"b"], [b"c"]], [[b"d", b"d"]], [[last]]]:
            futures.append(threads.submit(batcher, np.array(rows, object)))
            while len(seen) + len(batcher._queue) < len(futures):
                time.sleep(0.001)
        release.set()
    assert seen[1] == [[b"b", b""], [b"c", b""], [b"d", b"d"], [last, b""]] and len(seen) == calls
    assert [future.result()["joined"].tolist() for future in futures[:3]] == [[b"a"], [b"b", b"c"], [b"dd"]]
    assert isinstance(futures[3].exception(), Refusal) == (last == b"bad")
