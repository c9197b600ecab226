"""A trained model in this process: its slates, its report, and saving it."""

import os
from typing import NoReturn

import pandas as pd
import pyarrow as pa

from ...common.errors import InputError, store_faults_as_input_errors
from ...common.forks import claim_tensorflow
from ...common.progress import report_step
from ...ingest.catalogue.plan import plan_catalogue
from ...ingest.frames import as_frame
from ...ingest.logs.plan import plan_logs
from ...serving.arguments import Context, Ids, Options, Requirements, Seed
from ...serving.export.exporter import Exporter
from ...serving.predictor import Predictor
from ...serving.releases.blocking import push_saved
from ...serving.releases.loading import ServedModel
from ...steps.workdir import Workdir
from .call import Choices, Data, Path, choices_of, library_call
from .id_types import id_column, ids_like, listed_ids
from .reading import reading_settings
from .report import Report, TestSplit, evaluate_on_logs
from .slates import SLATE_SCHEMA, read_users_of, slate_tables


class Recommender(Predictor):
    """What `fit` returns. `Recommender(path)` loads one from a workdir, a base path or a version."""

    _test: TestSplit | None = None

    @store_faults_as_input_errors()
    def __init__(self, model: Path) -> None:
        claim_tensorflow()
        super().__init__(ServedModel.load(os.path.expanduser(model)))

    @classmethod
    def _trained(cls, served: ServedModel, test: TestSplit) -> "Recommender":
        recommender = cls.__new__(cls)
        recommender._served, recommender._test = served, test
        return recommender

    def __repr__(self) -> str:
        manifest = self._served.manifest
        return f"<Recommender of {manifest.items:,} items, trained on logs up to {manifest.trained_until}>"

    def __copy__(self, _memo: object = None) -> "Recommender":
        """Nothing changes a model, so it can stand for its copy."""
        return self

    __deepcopy__ = __copy__

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A Recommender cannot be pickled. Write it with model.save(folder), and load it with "
            "topk.Recommender(folder)."
        )

    def recommend_for(
        self,
        logs: Data | None = None,
        k: int | None = None,
        *,
        greedy: bool = False,
        include_seen: bool | None = None,
        context: Context | None = None,
        exclude: Ids = (),
        seed: Seed = None,
        require: Requirements = (),
        include: Ids | None = None,
        time_ms: object = None,
        feedback: Data | None = None,
        users: Data | None = None,
        settings: Choices = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """A slate for every user in `logs` or in `users`: user_id, rank, item_id, score and propensity.

        The ids have the types of the logs' own columns.

        Args:
          logs: As for `fit`. Each user's rows are their history.
          k: Items in a slate. The default is the model's `serving.k`.
          greedy: The best items only, with no sampling.
          include_seen: Whether items of the history may be recommended.
          context: The request's context, by column.
          exclude: Items that nobody gets.
          seed: Makes the sampling repeatable.
          require: Only items that match, such as {"shop": "north", "genre": ["jazz", "soul"]}.
          include: Rank only these items.
          time_ms: When the slates will be shown. Without it, each user's latest visit is taken to go on.
          feedback: As for `fit`: the reactions to `logs`.
          users: As for `fit`: their attributes. Those who are not in `logs` are new.
          settings: How to read `logs`, where that differs from training.
          progress: Whether to show progress.
        """
        manifest = self._served.manifest
        options = Options.of(k, greedy, include_seen, context, exclude, seed, require, include, time_ms)
        with library_call(progress) as call:
            report_step("recommend")
            frame, choices = as_frame(logs), choices_of(settings) | call.path_choice(feedback, "feedback")
            choices |= call.path_choice(users, "users")
            has_logs = not choices.get("users.path") or (logs is not None and (frame is None or len(frame)))
            paths = call.paths(logs if frame is None else frame, "logs") if has_logs else []
            reading = reading_settings(paths, manifest.settings, choices)
            tables = slate_tables(self, read_users_of(paths, reading, manifest.contexts), options)
            found = pa.concat_tables([SLATE_SCHEMA.empty_table(), *tables]).to_pandas()
            if paths:
                part = plan_logs(paths, reading.columns, reading.logs, reading.feedback)[0]
                for column, role in {"user_id": part.roles.user, "item_id": part.roles.item}.items():
                    if role:
                        found[column] = ids_like(found[column], id_column(frame, part, role))
            elif plan := plan_catalogue(reading.users, reading.columns.user or "", reading.logs):
                found["user_id"] = ids_like(found["user_id"], listed_ids(plan))
        return found

    def evaluate(
        self,
        logs: Data | None = None,
        settings: Choices = None,
        *,
        feedback: Data | None = None,
        users: Data | None = None,
        progress: bool = True,
    ) -> Report:
        """Estimate what the model would have earned. The report displays itself in a notebook.

        Args:
          logs: Ones that it was not trained on. The default is the users that `fit` held out.
          settings: How to read `logs`, where that differs from training.
          feedback: As for `fit`: the reactions to `logs`.
          users: As for `fit`: the attributes of the users in `logs`.
          progress: Whether to show progress.
        """
        with library_call(progress) as call:
            if logs is not None:
                choices = choices_of(settings) | call.path_choice(feedback, "feedback")
                choices |= call.path_choice(users, "users")
                return evaluate_on_logs(self._served, call.paths(logs, "logs"), choices, call.scratch)
            if feedback is not None or users is not None:
                raise InputError("`feedback` and `users` need the logs that they go with. Pass those too.")
            if self._test is None:
                raise InputError(
                    "A loaded model has no held-out rows of its own. Pass it logs to evaluate on."
                )
            return self._test.evaluate(self._served)

    def save(self, workdir: Path, *, progress: bool = True) -> int:
        """Put the model in service in `workdir`, as a new version, and return the version's number.

        `topk serve WORKDIR` then serves it, and so does TF Serving from WORKDIR/serving/portable. No gate
        is asked, and earlier versions stay, for `topk rollback`.
        """
        folder = Workdir.open(workdir)
        with folder.locked(), library_call(progress) as call, self._served.files() as files:
            report_step("index")
            Exporter.of(self._served, files).export(call.scratch)
            report_step("push")
            return push_saved(folder.registry, call.scratch, self._served)
