import contextlib
from types import SimpleNamespace

import numpy as np
import pytest
from server_process import Server
from support import counted, random_checkpoint

from topk_reinforce.common.storage import copy_folder
from topk_reinforce.models.checkpoint import Checkpoint
from topk_reinforce.models.data.vocabulary import Vocabulary
from topk_reinforce.serving.export.exporter import Exporter
from topk_reinforce.serving.releases.loading import ServedModel
from topk_reinforce.serving.settings import ServingSettings

ITEMS = ["a", "b", "007", "7", "7.0", "NA", "null", 'say "hi", twice', "two\nlines", "cr\rx", "é中", "=1+1"]


@pytest.fixture(scope="session")
def exports(tmp_path_factory):
    """Slates of 4 from ids that are easy to mangle."""
    plain = random_checkpoint(len(ITEMS), {"tab": ["home", "search"]})
    checkpoint = Checkpoint(plain.card, Vocabulary(counted(ITEMS), plain.vocabulary.contexts), plain.model)
    queries = checkpoint.model.policy.queries(np.ones((4, 8), np.float32), np.zeros((4, 0), np.int32))
    folder = tmp_path_factory.mktemp("exports")
    Exporter(checkpoint, queries.numpy(), ServingSettings(k=4, k_greedy=1)).export(str(folder))
    return folder


@pytest.fixture(scope="session")
def server(exports, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("workdir")
    copy_folder(str(exports / "scann"), str(workdir / "serving/scann/5"))
    with contextlib.closing(Server(workdir, workdir / "slates")) as running:
        yield running


@pytest.fixture
def start_server():
    with contextlib.ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(
            contextlib.closing(Server(*arguments, **options))
        )


@pytest.fixture(scope="session")
def seeded(exports):
    """Two rows for the `recommend` signature, and the answer of the model when it is called directly."""
    inputs = {
        "history": np.array([["é中", "007"], ["b", ""]], object),
        "history_times": np.array([[1_700_000_000_000, 1_700_000_090_000], [0, 0]]),
        "history_contexts": np.array([[["home"], ["search"]], [[""], [""]]], object),
        "context": np.array([["search"], ["home"]], object),
        "exclude": np.array([["NA"], [""]], object),
        "allow_repeats": np.array([False, True]),
        "k": np.array([5, 3], np.int32),
        "k_greedy": np.array([2, -1], np.int32),
        "temperature": np.array([2.5, -1], np.float32),
        "seed": np.array([2**62 + 1, 3]),
    }
    served = ServedModel.load(str(exports / "scann"))
    outputs = {name: values.numpy() for name, values in served.module.recommend(*inputs.values()).items()}
    columns = {name: values.tolist() for name, values in inputs.items()}
    items = [[item.decode() for item in slate] for slate in outputs["items"]]
    return SimpleNamespace(inputs=inputs, columns=columns, outputs=outputs, items=items)
