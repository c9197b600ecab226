"""Tells a bucket's faults apart, and tries again after those that may pass."""

import errno
import random
import re
import time
from collections.abc import Callable
from typing import TypeVar

import pyarrow as pa

from ..errors import StorageError, StoreRefusedError, StoreUnreachableError

T = TypeVar("T")

PAUSES = (0.5, 1.0, 2.0, 4.0, 8.0)
# Cleaning up after an outage takes several requests, and they should not each wait it out again.
OUTAGE_SECONDS = 5.0

# Arrow gives the SDK's code only in the text of an OSError.
_CODE = re.compile(r"(?:AWS Error |google::cloud::Status\()(.*)", re.DOTALL)
_NO_BUCKET = re.compile(r"NO_SUCH_BUCKET")
_MISSING = re.compile(r"NO_SUCH_KEY|RESOURCE_NOT_FOUND|NOT_FOUND")
_REFUSED = re.compile(
    r"ACCESS_DENIED|INVALID_ACCESS_KEY|SIGNATURE_DOES_NOT|INVALID_SIGNATURE|MISSING_AUTH|PERMISSION_DENIED"
    r"|UNAUTHENTICATED|REQUEST_TIME_TOO_SKEWED|UNKNOWN \(HTTP status 40[13]\)|.*(Expired|Invalid)Token"
)
_PASSING = re.compile(
    r"NETWORK_CONNECTION|INTERNAL|SERVICE_UNAVAILABLE|SLOW_DOWN|THROTTLING|REQUEST_TIMEOUT|NO_SUCH_UPLOAD"
    r"|UNAVAILABLE|DEADLINE_EXCEEDED|RESOURCE_EXHAUSTED|UNKNOWN \(HTTP status (408|429|50[0-4])\)"
)


class PassingError(OSError):
    """A fault that the store did not report, and that another try may mend."""


class Retrier:
    def __init__(self, address: str, credentials: str) -> None:
        """Both are for messages: where the store is, and where its credentials come from."""
        self._address, self._credentials = address, credentials
        self._down_until = 0.0

    def __call__(self, path: str, request: Callable[[], T]) -> T:
        pauses = list(PAUSES if time.monotonic() >= self._down_until else ())
        while True:
            try:
                return request()
            except (OSError, pa.ArrowException) as error:
                fault = self._named(path, error)
                if fault is error:
                    raise
                if not isinstance(fault, StoreUnreachableError):
                    raise fault from error
                if not pauses:
                    self._down_until = time.monotonic() + OUTAGE_SECONDS
                    raise fault from error
            time.sleep(pauses.pop(0) * random.uniform(0.8, 1.0))

    def _named(self, path: str, error: Exception) -> Exception:
        found = _CODE.search(str(error))
        is_passing = isinstance(error, PassingError)
        if not found and not is_passing:
            return error
        cause = " ".join((found[1] if found else str(error)).split())[:200].rstrip(".")
        if _NO_BUCKET.match(cause):
            return StorageError(f"{self._address} has no bucket for {path}. Create it, or correct its name.")
        if _MISSING.match(cause):
            return FileNotFoundError(errno.ENOENT, "No such object", path)
        if _REFUSED.match(cause):
            return StoreRefusedError(
                f"{self._address} refused access to {path} ({cause}). Check {self._credentials}, and that "
                "they may list, read, write and delete there."
            )
        if is_passing or _PASSING.match(cause):
            return StoreUnreachableError(
                f"Cannot reach {self._address} for {path}, after several tries ({cause}). Check the address "
                "and that the store is up, then try again."
            )
        return StorageError(f"{self._address} failed on {path} ({cause}). See the store's own log.")
