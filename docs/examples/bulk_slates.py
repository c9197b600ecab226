"""Slates for all users on Beam, from TFX's BulkInferrer.

topk recommend WORKDIR --logs LOGS --as-examples --output requests/users.tfrecord.gz
python bulk_slates.py WORKDIR requests FOLDER
"""

import sys
from pathlib import Path

from tfx import v1 as tfx


def bulk_inference(model: tfx.types.BaseChannel, requests: str) -> list[tfx.types.BaseNode]:
    """`model` may be the `exports` of an Indexer. The last component writes each request with its slate."""
    whole = tfx.proto.SplitConfig(splits=[{"name": "users", "hash_buckets": 1}])
    users = tfx.components.ImportExampleGen(requests, output_config=tfx.proto.Output(split_config=whole))
    columns = [{"output_key": name, "output_column": name} for name in ("items", "scores", "propensities")]
    inferrer = tfx.components.BulkInferrer(
        users.outputs["examples"],
        model,
        model_spec=tfx.proto.ModelSpec(model_signature_name=["examples"]),
        output_example_spec=tfx.proto.OutputExampleSpec(
            output_columns_spec=[
                {"signature_name": "examples", "predict_output": {"output_columns": columns}}
            ]
        ),
    )
    return [users, inferrer]


def in_service(workdir: Path, folder: Path) -> tfx.dsl.Importer:
    """The newest version, blocks included, under the name that TFX looks for."""
    versions = (path for path in workdir.glob("serving/portable/*") if path.name.isdigit())
    newest = max(versions, key=lambda path: int(path.name))
    link = folder / newest.name / "Format-Serving"
    link.parent.mkdir(parents=True, exist_ok=True)
    if not link.is_symlink():
        link.symlink_to(newest)
    return tfx.dsl.Importer(str(link.parent), tfx.types.standard_artifacts.Model)


if __name__ == "__main__":
    workdir, requests, folder = (Path(path).absolute() for path in sys.argv[1:])
    model = in_service(workdir, folder / "models")
    metadata = tfx.orchestration.metadata.sqlite_metadata_connection_config(f"{folder}/metadata.sqlite")
    steps = [model, *bulk_inference(model.outputs["result"], str(requests))]
    tfx.orchestration.LocalDagRunner().run(tfx.dsl.Pipeline("slates", str(folder), metadata, steps))
