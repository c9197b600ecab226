"""Real object stores on loopback, for `make test-services`, which puts their programs on the PATH."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

from pyarrow import fs

KEY, SECRET, BUCKET = "test-key", "test-secret", "topk"


def free_ports(count):
    with contextlib.ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in sockets]


def environment(endpoint):
    """With these, no client looks for another server or for other credentials."""
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ENDPOINT_URL_S3": "",
        "S3_ENDPOINT": "",
        "STORAGE_EMULATOR_HOST": endpoint,
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_REQUEST_CHECKSUM_CALCULATION": "when_required",
        "AWS_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_GCE_CHECK": "true",
        "no_proxy": "127.0.0.1",
    }


class Store:
    """It keeps its data and its address when it is killed and started again."""

    def __init__(self, name, folder):
        self.name, self._folder, self._ports = name, Path(folder), free_ports(8)
        self.endpoint = f"http://127.0.0.1:{self._ports[0]}"
        self.root = f"{'gs' if name == 'gcs' else 's3'}://{BUCKET}"
        (self._folder / "data").mkdir()

    def start(self):
        with (self._folder / "log").open("a") as log:
            self.process = subprocess.Popen(
                getattr(self, f"_{self.name}")(),
                cwd=self._folder,
                env=os.environ
                | {"MINIO_ROOT_USER": KEY, "MINIO_ROOT_PASSWORD": SECRET, "MINIO_UPDATE": "off"},
                stdout=log,
                stderr=log,
            )
        for _ in range(600):
            with contextlib.suppress(OSError):
                return self._probe()
            if self.process.poll() is not None:
                break
            time.sleep(0.2)
        self.kill()
        raise RuntimeError(f"{self.name} did not start:\n{(self._folder / 'log').read_text()[-3000:]}")

    def kill(self):
        self.process.send_signal(signal.SIGKILL)
        self.process.wait()
        for port in self._ports:  # SeaweedFS has no option for where these go.
            for path in Path("/tmp").glob(f"seaweedfs-*-{port}.sock"):
                path.unlink()

    def _probe(self):
        if self.name == "gcs":
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            direct.open(f"{self.endpoint}/storage/v1/b/{BUCKET}", timeout=5).close()
            return
        client = fs.S3FileSystem(
            access_key=KEY,
            secret_key=SECRET,
            region="us-east-1",
            endpoint_override=self.endpoint,
            allow_bucket_creation=True,
            retry_strategy=fs.AwsStandardS3RetryStrategy(max_attempts=1),
        )
        if client.get_file_info(BUCKET).type == fs.FileType.NotFound:
            client.create_dir(BUCKET)
        with client.open_output_stream(f"{BUCKET}/ready") as file:
            file.write(b"ready")

    def _seaweedfs(self):
        keys = [{"accessKey": KEY, "secretKey": SECRET}]
        identity = {"name": "test", "credentials": keys, "actions": ["Admin", "Read", "List", "Write"]}
        (self._folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
        parts = ("s3", "master", "volume", "filer")
        names = [f"{part}.{kind}" for part in parts for kind in ("port", "port.grpc")]
        return [
            *(
                "weed",
                "server",
                "-dir=data",
                "-ip=127.0.0.1",
                "-ip.bind=127.0.0.1",
                "-master.telemetry=false",
            ),
            *("-s3", "-s3.config=s3.json", "-s3.ip.bind=127.0.0.1", "-s3.port.iceberg=0"),
            *("-volume.max=50", "-master.volumeSizeLimitMB=256", "-volume.minFreeSpace=100MiB"),
            *("-master.electionTimeout=1s", "-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock"),
            *(f"-{name}={port}" for name, port in zip(names, self._ports, strict=True)),
        ]

    def _minio(self):
        address, console = (f"127.0.0.1:{port}" for port in self._ports[:2])
        return ["minio", "server", "data", "--address", address, "--console-address", console, "-S", "certs"]

    def _gcs(self):
        return [sys.executable, Path(__file__).with_name("gcs_emulator.py"), str(self._ports[0]), BUCKET]
