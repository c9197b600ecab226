"""Finds the server and the credentials of a URI in the environment."""

import functools
import os
from collections.abc import Callable
from datetime import timedelta
from urllib.parse import SplitResult, urlsplit

from pyarrow import fs

from ..errors import InputError, StorageError
from .bucket import Bucket
from .credentials import UNSIGNED, Keys, aws_keys, google_keys
from .entry import S3_ENDPOINTS
from .faults import Retrier

CONNECT_SECONDS, SILENCE_SECONDS = 5, 30
GCS_ENDPOINT = "STORAGE_EMULATOR_HOST"
_VARIABLES = (
    *S3_ENDPOINTS,
    GCS_ENDPOINT,
    "AWS_REGION",
    "AWS_DEFAULT_REGION",
    "AWS_ACCESS_KEY_ID",
    "AWS_SECRET_ACCESS_KEY",
    "AWS_SESSION_TOKEN",
    "AWS_PROFILE",
    "GOOGLE_APPLICATION_CREDENTIALS",
)


def bucket_of(uri: str) -> Bucket:
    # A URI's parser would trip on the spaces and wildcards of a path, so it sees the root alone.
    scheme, rest = uri.split("://", 1)
    # A forked process must not share its parent's sockets.
    return _connect(scheme, rest.partition("/")[0], (os.getpid(), *map(os.environ.get, _VARIABLES)))


@functools.lru_cache(maxsize=32)
def _connect(scheme: str, name: str, _environment: tuple[object, ...]) -> Bucket:
    root = f"{scheme}://{name}"
    if scheme in ("s3", "gs") and not name:
        raise InputError(f"{root} names no bucket. Write it as {scheme}://BUCKET/FOLDER.")
    if scheme == "s3":
        return _s3(root, name)
    if scheme == "gs":
        return _gcs(root)
    try:
        filesystem, location = fs.FileSystem.from_uri(f"{root}/")
    except (ValueError, OSError, NotImplementedError) as error:
        raise InputError(f"Cannot open {root} ({error}). Use a local path, s3:// or gs://.") from None
    return Bucket(lambda: filesystem, root, location.rstrip("/"), Retrier(root, "the credentials"))


def _s3(root: str, name: str) -> Bucket:
    variable = next(filter(os.environ.get, S3_ENDPOINTS), None)
    region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    if variable:
        endpoint = _endpoint(variable)
        address = endpoint.geturl()
        place = {"endpoint_override": endpoint.netloc, "scheme": endpoint.scheme}
    else:
        address, place = "Amazon S3", {}
        try:
            region = fs.resolve_s3_region(name)
        except OSError as error:
            if not region:
                raise StorageError(
                    f"Cannot find {root} on Amazon S3 ({error}). Check its name, or set AWS_ENDPOINT_URL "
                    "to the address of your own store."
                ) from None
    connect = functools.partial(
        fs.S3FileSystem,
        region=region or "us-east-1",
        connect_timeout=CONNECT_SECONDS,
        request_timeout=SILENCE_SECONDS,
        retry_strategy=fs.AwsStandardS3RetryStrategy(max_attempts=1),  # The Retrier has the one bound.
        **place,
    )
    credentials = "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or the profile or role in use"
    return _signed(connect, aws_keys(), root, address, credentials)


def _gcs(root: str) -> Bucket:
    address, place = "Google Cloud Storage", {}
    if os.environ.get(GCS_ENDPOINT):
        endpoint = _endpoint(GCS_ENDPOINT)
        address = endpoint.geturl()
        place = {"endpoint_override": endpoint.netloc, "scheme": endpoint.scheme}
    keys = (lambda: UNSIGNED) if place else google_keys()
    connect = functools.partial(fs.GcsFileSystem, retry_time_limit=timedelta(seconds=1), **place)
    credentials = "GOOGLE_APPLICATION_CREDENTIALS, or the service account in use"
    return _signed(connect, keys, root, address, credentials)


def _signed(
    connect: Callable[..., fs.FileSystem], keys: Keys, root: str, address: str, source: str
) -> Bucket:
    connect = functools.lru_cache(maxsize=1)(connect)
    retrying = Retrier(address, source + ", since no credentials were found" * (keys() == UNSIGNED))
    return Bucket(lambda: connect(**keys()), root, root.partition("://")[2], retrying)


def _endpoint(variable: str) -> SplitResult:
    text = os.environ[variable].rstrip("/")
    try:
        endpoint = urlsplit(text if "://" in text else f"https://{text}")
        if endpoint.scheme in ("http", "https") and endpoint.hostname and endpoint.port != 0:
            return endpoint
    except ValueError:
        pass
    raise InputError(f"{variable} cannot be {text!r}. Write it as http://HOST:PORT or https://HOST.")
