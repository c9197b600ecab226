"""Starts runs and schedules through the kfp client."""

import contextlib
import io
import json
import logging
import re
import sys
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import kfp
import urllib3
from kfp_server_api import ApiException

from ...common.errors import InputError
from .spec import Spec

EXPERIMENT = "topk"


class _Client(kfp.Client):
    def get_kfp_healthz(self, sleep_duration: int = 0) -> Any:
        """kfp would take 25 seconds to give up on a wrong path or token."""
        return super().get_kfp_healthz(sleep_duration)


@dataclass(frozen=True)
class Cluster:
    host: str
    namespace: str | None = None
    service_account: str | None = None
    token_file: Path | None = None

    def __post_init__(self) -> None:
        # Given no host, kfp would use whichever cluster kubectl points at.
        if not re.fullmatch(r"https?://[^/\s]\S*", self.host):
            raise InputError(
                f"--host cannot be {self.host!r}. Give the address of Kubeflow Pipelines' API, "
                "such as http://localhost:8080."
            )
        self._token()

    def submit(self, spec: Spec, name: str) -> str:
        """Returns the address of the run's page."""
        with self._session(spec) as (client, options):
            run = client.run_pipeline(job_name=name, **options)
        return f"{self.host.rstrip('/')}/#/runs/details/{run.run_id}"

    def schedule(self, spec: Spec, name: str, cron: str) -> str:
        """Returns the address of the schedule's page."""
        pages = f"{self.host.rstrip('/')}/#/recurringrun/details"
        with self._session(spec) as (client, options):
            # Kubeflow keeps the runs of one schedule apart, and not those of two.
            if twin := _enabled_schedule(client, options["experiment_id"], name):
                raise InputError(
                    f"A schedule named {name} is enabled already: {pages}/{twin}\n"
                    "Disable it first or, if this one has another workdir, choose another --name."
                )
            # Each run reads all that is new, so missed runs need not be made up.
            created = client.create_recurring_run(
                job_name=name, cron_expression=cron, max_concurrency=1, no_catchup=True, **options
            )
        return f"{pages}/{created.recurring_run_id}"

    def _token(self) -> str | None:
        if self.token_file is None:
            return None
        try:
            token = self.token_file.read_text(errors="replace").strip()
        except OSError as error:
            raise InputError(f"Cannot read --token-file {self.token_file}: {error.strerror}.") from None
        if not re.fullmatch(r"[!-~]+", token):
            raise InputError(f"{self.token_file} must hold a bearer token and nothing else.")
        return token

    @contextlib.contextmanager
    def _session(self, spec: Spec) -> Iterator[tuple[kfp.Client, dict[str, Any]]]:
        """The client, and the options that a run and a schedule share."""
        with tempfile.TemporaryDirectory() as folder, self._explaining_errors(), _hushed():
            package = Path(folder, "pipeline.yaml")
            package.write_text(spec.to_yaml())
            client = _Client(self.host, namespace=self.namespace or "kubeflow", existing_token=self._token())
            experiment = client.create_experiment(EXPERIMENT, namespace=self.namespace)
            options = {
                "experiment_id": experiment.experiment_id,
                "pipeline_package_path": str(package),
                # The open-source server ignores the spec's own root.
                "pipeline_root": spec.pipeline["defaultPipelineRoot"],
                "enable_caching": False,
                "service_account": self.service_account,
            }
            yield client, options

    @contextlib.contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        advice = "Check --host, and --token-file and --namespace if the cluster has several users."
        try:
            yield
        except ApiException as error:
            raise InputError(f"{self.host} answered {error.status}: {_reason(error)}\n{advice}") from None
        except urllib3.exceptions.HTTPError as error:
            cause = getattr(error, "reason", error)
            raise InputError(f"Cannot reach {self.host}: {cause}\nCheck --host.") from None
        except TimeoutError:
            raise InputError(f"{self.host} refused Kubeflow Pipelines' health check.\n{advice}") from None


def _enabled_schedule(client: kfp.Client, experiment_id: str, name: str) -> str | None:
    token = ""
    while True:
        try:
            page = client.list_recurring_runs(page_token=token, page_size=100, experiment_id=experiment_id)
        except ApiException as error:
            # An account may have the right to create schedules and not to list them.
            print(
                f"Warning: cannot look for another schedule of this name ({error.status}).", file=sys.stderr
            )
            return None
        for schedule in page.recurring_runs or ():
            if schedule.display_name == name and schedule.status == "ENABLED":
                return schedule.recurring_run_id
        if not (token := page.next_page_token):
            return None


def _reason(error: ApiException) -> str:
    try:
        return str(json.loads(error.body)["message"])
    except (ValueError, KeyError, TypeError):
        return str(error.reason)


@contextlib.contextmanager
def _hushed() -> Iterator[None]:
    """kfp prints links, and logs a traceback for each retry."""
    logging.disable(logging.ERROR)
    try:
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(logging.NOTSET)
