"""What S3 and Google Cloud Storage do and their emulators do not, from a server on loopback."""

import contextlib
import gzip
import json
import subprocess
import sys
import threading
from datetime import datetime, timedelta, timezone
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

import pytest
from pyarrow import fs
from stores import environment

from topk_reinforce.common import storage
from topk_reinforce.common.errors import StorageError, StoreRefusedError, StoreUnreachableError
from topk_reinforce.common.storage import connections, faults
from topk_reinforce.common.storage.credentials import google_keys
from topk_reinforce.ingest.tables.files import find_files

ROWS = b"".join(b"u%d,i%d,%d,1\n" % (n % 97, n % 89, n) for n in range(200_000))
READ_THREE_WAYS = """
import sys
from topk_reinforce.common import storage
with storage.open_file("gs://b/a.csv") as file:
    sys.stdout.buffer.write(storage.read_bytes("gs://b/a.csv") + file.read_at(99, file.size() - 20))
storage.copy_file("gs://b/a.csv", sys.argv[1])
"""


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def answer(self):
        address = urlsplit(self.path)
        self.route, self.query = unquote(address.path), dict(parse_qsl(address.query, True))
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.asked.append(self)
        status, body, headers = self.server.respond(self)
        body = json.dumps(body).encode() if isinstance(body, dict) else body
        self.send_response(status)
        for name, value in {"Content-Length": len(body), "Connection": "close", **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    do_GET = do_HEAD = do_PUT = do_POST = answer

    def handle(self):
        with contextlib.suppress(ConnectionError):
            super().handle()

    def log_message(self, *_):
        pass


@pytest.fixture
def cloud(monkeypatch, tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.url = [], f"http://127.0.0.1:{server.server_port}"
        # It is the proxy too, so that no request leaves this machine.
        others = {"https_proxy": server.url, "http_proxy": server.url, "HOME": str(tmp_path)}
        for name, value in (environment(server.url) | others).items():
            monkeypatch.setenv(name, value) if value else monkeypatch.delenv(name, raising=False)
        monkeypatch.setattr(faults, "PAUSES", (0.01,))
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()
        connections._connect.cache_clear()


def gcs_error(status):
    return status, {"error": {"code": status, "message": "No"}}, {}


def gcs(objects, packed=(), listing=200):
    """With the roles for objects, which may not get the bucket."""

    def described(name):
        size = len(gzip.compress(objects[name]) if name in packed else objects[name])
        encoding = {"contentEncoding": "gzip"} if name in packed else {}
        about = {"name": name, "bucket": "b", "size": str(size), "updated": "2025-01-01T00:00:00Z"}
        return about | encoding | {"generation": "1"}

    def respond(request):
        _, is_object, name = request.route.partition("/b/b/o")
        if is_xml := request.route.startswith("/b/"):  # Arrow 10 downloads through the older API.
            is_object, name = True, request.route.removeprefix("/b")
        if not is_object:
            return gcs_error(403)
        if not (name := name[1:]):
            items = [described(x) for x in objects if x.startswith(request.query.get("prefix", ""))]
            return (200, {"items": items}, {}) if listing == 200 else gcs_error(listing)
        if name not in objects:
            return gcs_error(404)
        if request.query.get("alt") != "media" and not is_xml:
            return 200, described(name), {}
        unpacked = {"x-guploader-response-body-transformations": "gunzipped"}
        return 200, objects[name], unpacked if name in packed else {}

    return respond


def test_an_object_that_gcs_unpacks_is_read_whole(cloud, tmp_path):
    cloud.respond = gcs({"a.csv": ROWS}, packed=["a.csv"])
    # In another process, as a new Arrow holds the interpreter's lock while it waits for a download.
    read = subprocess.check_output([sys.executable, "-c", READ_THREE_WAYS, tmp_path / "a.csv"])
    assert read == ROWS + ROWS[-20:] and (tmp_path / "a.csv").read_bytes() == ROWS


@pytest.mark.parametrize(
    ("status", "fault"),
    [
        (403, StoreRefusedError),
        (429, StoreUnreachableError),
        (503, StoreUnreachableError),
        (400, StorageError),
    ],
)
def test_a_listing_that_fails_on_gcs_is_not_a_folder(cloud, status, fault):
    cloud.respond = gcs({}, listing=status)
    with pytest.raises(fault, match=r"gs://b/1/saved_model\.pb"):
        storage.exists("gs://b/1/saved_model.pb")


def test_the_root_of_a_bucket_needs_only_the_roles_for_objects(cloud):
    cloud.respond = gcs({"a.csv": b"a", "b.txt": b"b", "old/c.csv": b"c"})
    assert [file.path for file in find_files(["gs://b/*.csv"])] == ["gs://b/a.csv"]
    assert [storage.stat(f"gs://b{name}").kind for name in ("", "/old", "/a.csv")] == [
        "folder",
        "folder",
        "file",
    ]
    assert not storage.exists("gs://b/new")


def s3(objects, failing_copies=0):
    failures = [b"<Error><Code>InternalError</Code><Message>Try again.</Message></Error>"] * failing_copies

    def respond(request):
        name = request.route.removeprefix("/b/")
        if source := request.headers["x-amz-copy-source"]:
            if failures:
                return 200, failures.pop(), {}
            objects[name] = objects[unquote(source).lstrip("/").removeprefix("b/")]
            return 200, b"<CopyObjectResult><ETag>1</ETag></CopyObjectResult>", {}
        if "list-type" in request.query:
            return 200, b"<ListBucketResult><KeyCount>0</KeyCount></ListBucketResult>", {}
        if name not in objects:
            return 404, b"", {}
        first, _, last = request.headers.get("Range", "bytes=0-").removeprefix("bytes=").partition("-")
        content = objects[name][int(first) : int(last) + 1 if last else None]
        return 200, content, {"Last-Modified": "Wed, 01 Jan 2025 00:00:00 GMT"}

    return respond


def test_a_copy_that_s3_answers_with_200_and_an_error_is_tried_again_and_never_counts(cloud):
    objects = {"a": b"weights"}
    cloud.respond = s3(objects, failing_copies=1)
    storage.copy_file("s3://b/a", "s3://b/once")
    cloud.respond = s3(objects, failing_copies=9)
    with pytest.raises(StoreUnreachableError, match="s3://b/never"):
        storage.copy_file("s3://b/a", "s3://b/never")
    assert objects == {"a": b"weights", "once": b"weights"}


def test_the_keys_of_an_eks_pod_identity_sign_requests_and_are_renewed_during_a_read(
    cloud, monkeypatch, tmp_path
):
    (tmp_path / "token").write_text("pod-token")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    monkeypatch.setenv("AWS_CONTAINER_CREDENTIALS_FULL_URI", f"{cloud.url}/keys")
    monkeypatch.setenv("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", str(tmp_path / "token"))
    store, key = s3({"a": ROWS}), "first"

    def respond(request):
        if request.route != "/keys":
            return (
                store(request) if f"Credential={key}/" in request.headers["Authorization"] else (403, b"", {})
            )
        assert request.headers["Authorization"] == "pod-token"
        expiry = (datetime.now(timezone.utc) + timedelta(minutes=5)).isoformat()
        return 200, {"AccessKeyId": key, "SecretAccessKey": "s", "Token": "t", "Expiration": expiry}, {}

    cloud.respond = respond
    with storage.open_file("s3://b/a") as file:
        start, key = file.read(10), "second"
        assert start + file.read() == ROWS


def test_an_aws_profile_that_is_not_logged_in_is_refused_by_name(cloud, monkeypatch, tmp_path):
    profile = f"sso_start_url={cloud.url}\nsso_region=us-east-1\nsso_account_id=1\nsso_role_name=r"
    (tmp_path / "config").write_text(f"[default]\n{profile}\n")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    with pytest.raises(StoreRefusedError, match="aws sso login"):
        storage.exists("s3://b/a")
    assert not cloud.asked


def test_an_external_account_signs_requests_to_gcs(cloud, monkeypatch, tmp_path):
    (tmp_path / "subject").write_text("outside-token")
    account = {
        "type": "external_account",
        "audience": "a-pool",
        "subject_token_type": "urn:ietf:params:oauth:token-type:jwt",
        "token_url": f"{cloud.url}/token",
        "credential_source": {"file": str(tmp_path / "subject")},
    }
    (tmp_path / "account.json").write_text(json.dumps(account))
    monkeypatch.setenv("GOOGLE_APPLICATION_CREDENTIALS", str(tmp_path / "account.json"))
    store, token = gcs({"a": b"a"}), {"access_token": "inside-token", "expires_in": 3600}
    cloud.respond = lambda request: (200, token, {}) if b"outside-token" in request.body else store(request)
    client = fs.GcsFileSystem(endpoint_override=urlsplit(cloud.url).netloc, scheme="http", **google_keys()())
    assert client.get_file_info("b/a").size == 1
    assert cloud.asked[-1].headers["Authorization"] == "Bearer inside-token"

    (tmp_path / "account.json").write_text("{}")
    with pytest.raises(StoreRefusedError, match="GOOGLE_APPLICATION_CREDENTIALS"):
        google_keys()
