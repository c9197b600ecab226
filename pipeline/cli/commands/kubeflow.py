"""`topk kubeflow`"""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ....common.errors import InputError
from ....common.extras import require_tfx
from ...display import printable
from ...output import check_writable, write_whole
from ..options import Config, Logs, Overrides
from ..terminal import quietly

if TYPE_CHECKING:
    from ...kubeflow.spec import Spec

app = typer.Typer(
    help="Run the pipeline on Kubeflow Pipelines.",
    no_args_is_help=True,
    rich_markup_mode=None,
    callback=require_tfx,
)

Image = Annotated[str, typer.Option(help="The image built from the Dockerfile.", show_default=False)]
Root = Annotated[
    str, typer.Option(help="Where runs keep their artifacts: gs://, s3:// or minio://.", show_default=False)
]
Workdir = Annotated[
    str | None,
    typer.Option(help="The folder for pushed models and the ingest cache. By default, ROOT/workdir."),
]
Host = Annotated[str, typer.Option(help="The address of Kubeflow Pipelines' API.", show_default=False)]
Name = Annotated[str, typer.Option(help="The name that Kubeflow shows.")]
Namespace = Annotated[str | None, typer.Option(help="Yours, on a cluster with several users.")]
ServiceAccount = Annotated[str | None, typer.Option(help="The Kubernetes account that the steps run as.")]
TokenFile = Annotated[Path | None, typer.Option(help="A file that holds a bearer token for the API.")]


@app.command("compile")
def compile_(
    logs: Logs,
    image: Image,
    pipeline_root: Root,
    output: Annotated[Path, typer.Option(help="The spec to write: YAML, or .json.", show_default=False)],
    workdir: Workdir = None,
    config: Config = None,
    overrides: Overrides = None,
) -> None:
    """Write the pipeline's spec, for Kubeflow Pipelines 2 or Vertex AI."""
    if config and config.exists() and output.exists() and output.samefile(config):
        raise InputError(f"{output} is the config file, and would be written over. Name another file.")
    check_writable(output, keep=logs)
    spec = _compile(logs, image, pipeline_root, workdir, config, overrides)
    write_whole(output, spec.to_json() if output.suffix == ".json" else spec.to_yaml())
    typer.echo(printable(f"Wrote {output}"), err=True)


@app.command()
def submit(
    logs: Logs,
    image: Image,
    pipeline_root: Root,
    host: Host,
    workdir: Workdir = None,
    config: Config = None,
    overrides: Overrides = None,
    name: Name = "topk",
    namespace: Namespace = None,
    service_account: ServiceAccount = None,
    token_file: TokenFile = None,
) -> None:
    """Start one run, and print the address of its page."""
    from ...kubeflow.client import Cluster

    cluster = Cluster(host, namespace, service_account, token_file)
    spec = _compile(logs, image, pipeline_root, workdir, config, overrides)
    print(printable(cluster.submit(spec, name)))


@app.command()
def schedule(
    logs: Logs,
    image: Image,
    pipeline_root: Root,
    host: Host,
    cron: Annotated[str, typer.Option(help="When to run, as in a crontab: '0 * * * *'.", show_default=False)],
    workdir: Workdir = None,
    config: Config = None,
    overrides: Overrides = None,
    name: Name = "topk",
    namespace: Namespace = None,
    service_account: ServiceAccount = None,
    token_file: TokenFile = None,
) -> None:
    """Run on a schedule, one run at a time, and print the address of its page."""
    from ...kubeflow.client import Cluster
    from ...kubeflow.cron import kubeflow_cron

    cluster, cron = Cluster(host, namespace, service_account, token_file), kubeflow_cron(cron)
    spec = _compile(logs, image, pipeline_root, workdir, config, overrides)
    print(printable(cluster.schedule(spec, name, cron)))


def _compile(
    logs: Sequence[str],
    image: str,
    pipeline_root: str,
    workdir: str | None,
    config: Path | None,
    overrides: Sequence[str] | None,
) -> "Spec":
    from ...config import load_settings
    from ...kubeflow.job import Job
    from ...kubeflow.spec import compile_spec

    job = Job.of(logs, load_settings(config, overrides or ()), pipeline_root, workdir)
    with quietly():
        spec = compile_spec(job, image)
    for warning in job.warnings():
        typer.echo(printable(f"Warning: {warning}"), err=True)
    return spec
