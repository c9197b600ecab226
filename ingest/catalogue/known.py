"""Keeps the items of the model in service, so that none retires merely because it was not shown."""

from dataclasses import replace
from datetime import datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...models.data.corpus import Corpus
from ...models.data.vocabulary import Vocabulary
from ..summary import PreviousLogs

LAST_SHOWN = "last_shown"
MICROSECONDS_A_DAY = 86_400e6


def keep_known_items(corpus: Corpus, previous: PreviousLogs, days: float) -> None:
    """Exploration shows every live item now and then, so one that `days` of logs lack is gone."""
    vocabulary, known = (
        Vocabulary.load(folder) for folder in (corpus.vocabulary_folder, previous.vocabulary_folder)
    )
    now = round(datetime.fromisoformat(corpus.summary.last_time).timestamp() * 1e6)
    last_shown = np.full(len(known.items), previous.last_time)
    if LAST_SHOWN in known.items.column_names:
        last_shown = known.items[LAST_SHOWN].to_numpy()
    is_shown = pc.is_in(known.items["value"], vocabulary.items["value"].combine_chunks()).to_numpy()
    (kept,) = np.nonzero(~is_shown & (last_shown > now - days * MICROSECONDS_A_DAY))
    times = np.append(np.full(len(vocabulary.items), now), last_shown[kept])
    items = vocabulary.with_unshown(known.items["value"].take(kept)).items
    replace(vocabulary, items=items.append_column(LAST_SHOWN, pa.array(times))).save(corpus.vocabulary_folder)
