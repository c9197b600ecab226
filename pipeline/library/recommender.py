"""A trained model in this process: its slates, its report, and saving it."""

import os
from collections.abc import Callable, Iterator, Mapping
from typing import NoReturn

import pandas as pd
import pyarrow as pa

from ...common.errors import InputError, store_faults_as_input_errors
from ...common.forks import claim_tensorflow
from ...common.progress import report_step
from ...ingest.catalogue.plan import plan_catalogue
from ...ingest.frames import as_frame
from ...ingest.logs.plan import plan_logs
from ...serving.arguments import Context, Ids, Options, Requirements, Seed, ids_of, listed
from ...serving.export.exporter import Exporter
from ...serving.predictor import Predictor
from ...serving.releases.blocking import push_saved
from ...serving.releases.loading import ServedModel
from ...serving.users import Users
from ...steps.workdir import Workdir
from .call import Choices, Data, Path, choices_of, library_call
from .id_types import id_column, ids_like, listed_ids
from .reading import reading_settings
from .report import Report, TestSplit, evaluate_on_logs
from .slates import BECAUSE, SLATE_SCHEMA, read_users_of, slate_tables, vector_table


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
        at_most: Mapping[str, int] | None = None,
        explain: bool = False,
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
          at_most: The most items of any one value, by column, such as {"genre": 2}.
          explain: Adds the column `because`, with the liked item that did most for each.
          feedback: As for `fit`: the reactions to `logs`.
          users: As for `fit`: their attributes. Those who are not in `logs` are new.
          settings: How to read `logs`, where that differs from training.
          progress: Whether to show progress.
        """
        options = Options.of(
            k, greedy, include_seen, context, exclude, seed, require, include, time_ms, at_most
        )
        empty = (SLATE_SCHEMA.append(BECAUSE) if explain else SLATE_SCHEMA).empty_table()

        def slates(groups: Iterator[Users]) -> pd.DataFrame:
            return pa.concat_tables([empty, *slate_tables(self, groups, options, explain)]).to_pandas()

        return self._for_users(slates, logs, feedback, users, settings, progress)

    def similar_items(
        self,
        items: Ids,
        k: int = 10,
        *,
        exclude: Ids = (),
        require: Requirements = (),
        include: Ids | None = None,
    ) -> pd.DataFrame:
        """The `k` most like each of `items`: item_id, rank, similar_id, and a score of at most 1.

        An item that the model does not know has none. The other arguments are those of `recommend`.
        """
        claim_tensorflow()
        ids, options = (
            ids_of(items := listed(items, "items"), "items"),
            Options.of(k, exclude=exclude, require=require, include=include),
        )
        found = zip(ids, self._similar(ids, options), strict=True)
        rows = [(item, rank, *other) for item, others in found for rank, other in enumerate(others, 1)]
        table = pd.DataFrame(rows, columns=["item_id", "rank", "similar_id", "score"])
        return table.assign(
            **{name: ids_like(table[name], pd.Series(items)) for name in ("item_id", "similar_id")}
        )

    def item_vectors(self) -> pd.DataFrame:
        """The item_id, as text, and the vector of each item that may be served."""
        claim_tensorflow()
        rows, checkpoint = self._served.module.indexed_rows.numpy(), self._served.load_checkpoint()
        table = pd.DataFrame(
            {"item_id": self._served.indexed_items, "vector": list(checkpoint.vectors_at(rows).numpy())}
        )
        return table[~table.item_id.isin(self._served.blocked_items())].reset_index(drop=True)

    def user_vectors(
        self,
        logs: Data | None = None,
        *,
        context: Context | None = None,
        time_ms: object = None,
        feedback: Data | None = None,
        users: Data | None = None,
        settings: Choices = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """The user_id and the vector of everyone whom `recommend_for` would give a slate.

        Its product with an item's is the item's score, before what single events add to single items.
        """
        options = Options.of(context=context, time_ms=time_ms)
        return self._for_users(
            lambda x: vector_table(self, x, options), logs, feedback, users, settings, progress
        )

    def _for_users(
        self,
        make: Callable[[Iterator[Users]], pd.DataFrame],
        logs: Data | None,
        feedback: Data | None,
        users: Data | None,
        settings: Choices,
        progress: bool,
    ) -> pd.DataFrame:
        manifest = self._served.manifest
        with library_call(progress) as call:
            report_step("recommend")
            frame, choices = as_frame(logs), choices_of(settings) | call.path_choice(feedback, "feedback")
            choices |= call.path_choice(users, "users")
            has_logs = not choices.get("users.path") or (logs is not None and (frame is None or len(frame)))
            paths = call.paths(logs if frame is None else frame, "logs") if has_logs else []
            reading = reading_settings(paths, manifest.settings, choices)
            found = make(read_users_of(paths, reading, manifest.contexts))
            if paths:
                part = plan_logs(paths, reading.columns, reading.logs, reading.feedback)[0]
                for column, role in {
                    "user_id": part.roles.user,
                    "item_id": part.roles.item,
                    "because": part.roles.item,
                }.items():
                    if role and column in found:
                        ids = found[column].dropna()
                        typed = ids_like(ids, id_column(frame, part, role)).set_axis(ids.index)
                        found[column] = typed if len(ids) == len(found) else typed.convert_dtypes()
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
