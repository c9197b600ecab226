import contextlib
import http.client
import json
import time
from types import SimpleNamespace

import grpc
from forks import Forked
from support import TOPK
from tensorflow_serving.apis import model_service_pb2_grpc, prediction_service_pb2_grpc


class Server:
    """A `topk serve` process on free loopback ports."""

    def __init__(self, model, slate_log, max_files=None, options=(), env=None):
        self.slate_log = slate_log
        command = [TOPK, "serve", model, "--rest-port", "0", "--grpc-port", "0", *options]
        command += ["--slate-log", slate_log] if slate_log else []
        self.process = Forked(command, env=env, max_files=max_files)
        self.announced = [self.process.stdout.readline() for _ in range(2)]
        assert all(self.announced), self.process.stderr.read()
        self.url, self.grpc_address = (line.split()[1] for line in self.announced)
        self.rest_address = self.url.split("/")[2]
        self.channel = grpc.insecure_channel(self.grpc_address, [("grpc.enable_http_proxy", 0)])
        self.predictions = prediction_service_pb2_grpc.PredictionServiceStub(self.channel)
        self.models = model_service_pb2_grpc.ModelServiceStub(self.channel)

    def connect(self):
        return contextlib.closing(http.client.HTTPConnection(self.rest_address, timeout=60))

    def call(self, method, path, body=None, headers=None):
        with self.connect() as connection:
            connection.request(method, path, body, headers or {})
            response = connection.getresponse()
            text = response.read().decode()
        content = json.loads(text) if response.headers["Content-Type"] == "application/json" else text
        return SimpleNamespace(status=response.status, headers=response.headers, content=content)

    def get(self, path):
        return self.call("GET", path)

    def predict(self, body, path="/v1/models/topk:predict", headers=None):
        return self.call("POST", path, body if isinstance(body, bytes) else json.dumps(body), headers)

    def post(self, route, body, headers=None):
        return self.predict(body, f"/v1/{route}", headers)

    def metric(self, name):
        lines = self.get("/monitoring/prometheus/metrics").content.splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.split()[0] == name)

    def wait_until(self, condition):
        for _ in range(2400):
            if condition():
                return
            time.sleep(0.05)
        raise TimeoutError

    def close(self):
        self.channel.close()
        self.process.kill()
        self.process.wait()
