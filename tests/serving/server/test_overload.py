import asyncio
import threading

import pytest

from topk_reinforce.serving.server.refusals import Refusal
from topk_reinforce.serving.server.service import MAX_WAITING, Service


def test_a_full_queue_refuses_work_until_it_empties():
    async def overload():
        service, release = Service(arms=None, slate_log=None), threading.Event()
        waiting = asyncio.gather(*(service.in_worker(release.wait, 60) for _ in range(MAX_WAITING)))
        await asyncio.sleep(0)
        with pytest.raises(Refusal) as caught:
            await service.in_worker(int)
        release.set()
        assert all(await waiting)
        return caught.value.http_status, await service.in_worker(int, "7")

    assert asyncio.run(overload()) == (503, 7)
