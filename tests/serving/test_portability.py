"""The exports, used the way that other programs use them."""

import json
import shutil
import subprocess
import sys

import numpy as np
import tensorflow as tf
from tensorflow.core.protobuf import saved_model_pb2
from tensorflow_serving.apis import prediction_log_pb2

SESSION_CLIENT = """
import json, sys
import tensorflow.compat.v1 as tf

with tf.Session(graph=tf.Graph()) as session:
    signature = tf.saved_model.load(session, ["serve"], sys.argv[1]).signature_def["serving_default"]
    feed = {signature.inputs["history"].name: [["i1", ""]] * 20}
    items = session.run(signature.outputs["items"].name, feed)
assert not [name for name in sys.modules if name.startswith(("scann", "topk"))]
print(json.dumps(items.astype(str).tolist()))
"""

SCANN_CLIENT = """
import json, sys
import numpy as np, scann

searcher = scann.scann_ops_pybind.load_searcher(sys.argv[1])
ids = np.array(json.load(open(sys.argv[1] + "/item_ids.json")))
assert not [name for name in sys.modules if name.startswith("topk")]
print(json.dumps(ids[searcher.search_batched(np.load(sys.argv[2]))[0]].tolist()))
"""


def in_new_process(program, *arguments):
    finished = subprocess.run(
        [sys.executable, "-c", program, *map(str, arguments)], capture_output=True, text=True
    )
    assert finished.returncode == 0, finished.stderr
    return json.loads(finished.stdout.splitlines()[-1])


def test_the_portable_model_answers_through_the_session_loader_and_replicas_draw_differently(large):
    first, second = (in_new_process(SESSION_CLIENT, large.folder / "portable") for _ in range(2))
    assert all(len(set(slate) - {"", "i1"}) == 10 for slate in first)
    assert first != second
    assert len({tuple(slate) for slate in first}) > 5


def test_only_the_scann_export_has_ops_that_are_not_stock(large, flavour):
    model = saved_model_pb2.SavedModel.FromString((large.folder / flavour / "saved_model.pb").read_bytes())
    graph = model.meta_graphs[0].graph_def
    ops = {node.op for node in [*graph.node, *(node for f in graph.library.function for node in f.node_def)]}
    unusual = {op for op in ops if ">" in op or "PyFunc" in op or "Xla" in op or not hasattr(tf.raw_ops, op)}
    assert unusual == (
        {"Scann>TensorsToScann", "Scann>ScannSearch", "Scann>ScannSearchBatched"}
        if flavour == "scann"
        else set()
    )


def test_the_standalone_index_loads_with_scann_alone_after_a_move_and_is_tuned(large, tmp_path):
    shutil.copytree(large.folder / "scann/assets.extra/scann", tmp_path / "moved")
    np.save(tmp_path / "queries.npy", large.queries)
    found = in_new_process(SCANN_CLIENT, tmp_path / "moved", tmp_path / "queries.npy")
    best = np.argsort(-large.queries @ large.checkpoint.model.policy.vectors.numpy().T, axis=1)[:, :40]
    recalls = [
        len(set(ids) & {f"i{row}" for row in rows}) / 40 for ids, rows in zip(found, best, strict=True)
    ]
    assert 0.94 < np.mean(recalls) < 0.99


def test_the_warm_up_requests_run_every_signature(small, flavour):
    warmed = []
    for raw in tf.data.TFRecordDataset(
        str(small.folder / flavour / "assets.extra/tf_serving_warmup_requests")
    ):
        request = prediction_log_pb2.PredictionLog.FromString(raw.numpy()).predict_log.request
        inputs = {name: tf.constant(tf.make_ndarray(proto)) for name, proto in request.inputs.items()}
        assert (
            small.served[flavour]
            .module.signatures[request.model_spec.signature_name](**inputs)["items"]
            .shape[1]
            == 4
        )
        warmed.append(request.model_spec.signature_name)
    assert warmed == ["serving_default", "recommend", "examples"]
