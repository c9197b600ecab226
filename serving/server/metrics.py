"""What the server tells Prometheus."""

import contextlib
import time
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

from .refusals import as_refusal

REGISTRY = CollectorRegistry()
REQUESTS = Counter("topk_requests", "Predict requests.", ["protocol", "code"], registry=REGISTRY)
SECONDS = Histogram(
    "topk_request_seconds",
    "The time taken by predict requests that succeeded.",
    ["protocol"],
    buckets=(0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5),
    registry=REGISTRY,
)
VERSION = Gauge("topk_model_version", "The version being served.", registry=REGISTRY)
LOAD_FAILURES = Counter("topk_model_load_failures", "Failed attempts to load a version.", registry=REGISTRY)
LOST_ROWS = Counter("topk_slate_log_lost_rows", "Served items that could not be logged.", registry=REGISTRY)
STORE_FAILURES = Counter(
    "topk_store_failures", "Reads and writes of histories that failed.", registry=REGISTRY
)


@contextlib.contextmanager
def measured(protocol: str) -> Iterator[None]:
    start = time.perf_counter()
    try:
        yield
    except Exception as error:
        refusal = as_refusal(error)
        REQUESTS.labels(protocol, refusal.code.name).inc()
        raise refusal from None
    REQUESTS.labels(protocol, "OK").inc()
    SECONDS.labels(protocol).observe(time.perf_counter() - start)
