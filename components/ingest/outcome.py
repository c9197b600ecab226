"""What ingestion found: the corpus's summary, vocabulary and rejects, or the reason that it has none."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass

import tensorflow as tf

from ...models.corpus import Corpus, CorpusSummary, SplitSummary
from ...models.errors import InputError
from ...models.vocabulary import Vocabulary
from ..logs.rejects import REJECT_SCHEMA, check_rejected_share, rejects_csv
from ..logs.settings import LogSettings
from ..logs.summary import iso_time
from .splits import SPLITS
from .staging import StagedPart
from .tally import Tally


@dataclass(frozen=True)
class Survey:
    """All the staged parts together."""

    buckets: int
    used_rows: int
    rejected_rows: int
    first_time: int
    last_time: int
    files: list[str]
    reject_files: list[str]
    error: str | None

    @classmethod
    def of(cls, parts: Sequence[StagedPart], buckets: int, settings: LogSettings) -> "Survey":
        used, rejected = sum(part.used_rows for part in parts), sum(part.rejected_rows for part in parts)
        error = next((part.error for part in parts if part.error), None)
        try:
            examples = [example for part in parts for example in part.reject_examples]
            check_rejected_share(used + rejected, rejected, examples[:3], settings)
        except InputError as too_many:
            error = error or str(too_many)
        times = [time for part in parts for time in part.time_bounds] or [0]
        files = [path for part in parts for path in part.files]
        reject_files = [path for part in parts for path in part.reject_files]
        return cls(buckets, used, rejected, min(times), max(times), files, reject_files, error)


def staging_folder(corpus: Corpus) -> str:
    return f"{corpus.folder}/staging"


def _error_path(corpus: Corpus) -> str:
    return f"{staging_folder(corpus)}/error.txt"


def prepare(corpus: Corpus) -> None:
    for folder in (staging_folder(corpus), *map(corpus.split_folder, SPLITS)):
        tf.io.gfile.makedirs(folder)


def record(corpus: Corpus, survey: Survey, tally: Tally, contexts: Sequence[str], history: int) -> None:
    """The job's last step, on a worker."""
    if survey.reject_files:
        with tf.io.gfile.GFile(corpus.rejects_path, "wb") as rejects:
            rejects.write(rejects_csv(REJECT_SCHEMA.empty_table(), header=True))
            for path in survey.reject_files:
                with tf.io.gfile.GFile(path, "rb") as part:
                    shutil.copyfileobj(part, rejects)
    if survey.error:
        with tf.io.gfile.GFile(_error_path(corpus), "w") as file:
            file.write(survey.error)
        return
    items, *values = tally.ranked_values()
    Vocabulary(items, dict(zip(contexts, values, strict=True))).save(corpus.vocabulary_folder)
    splits = {
        split: SplitSummary(**{name: tally.totals[f"{split}.{name}"] for name in SplitSummary.model_fields})
        for split in SPLITS
    }
    CorpusSummary(
        rows=survey.used_rows + survey.rejected_rows,
        rejected_rows=survey.rejected_rows,
        users=tally.totals["users"],
        items=len(items),
        reward_sum=tally.totals["reward_sum"],
        first_time=iso_time(survey.first_time),
        last_time=iso_time(survey.last_time),
        history=history,
        splits=splits,
    ).write(corpus.summary_path)


def conclude(corpus: Corpus) -> None:
    """After the job, where it was launched: clear the staged rows and raise any error."""
    error = None
    if tf.io.gfile.exists(_error_path(corpus)):
        with tf.io.gfile.GFile(_error_path(corpus)) as file:
            error = file.read()
    tf.io.gfile.rmtree(staging_folder(corpus))
    if error:
        has_rejects = tf.io.gfile.exists(corpus.rejects_path)
        raise InputError(
            f"{error}\nThe rejected rows are listed in {corpus.rejects_path}" if has_rejects else error
        )
