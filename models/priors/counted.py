"""All the priors of one corpus."""

from dataclasses import dataclass

import numpy as np

from ..data.corpus import Corpus
from ..data.vocabulary import Lookup
from ..layers.attention import position_bands
from ..layers.response import novices, user_rates
from .appeal import Appeal, size_spread
from .click_model import ClickModel, Inputs
from .exposure import log_exposure
from .impressions import read_impressions
from .lifetimes import Lifetimes
from .spectral import spectral_vectors


@dataclass(frozen=True)
class Priors:
    """One that is None is left out of the model."""

    lifetimes: Lifetimes | None = None
    age_scale: float | None = None
    """The spread of items' ages over the impressions, in milliseconds. None if all are of one age."""
    has_positions: bool = False
    exposure: np.ndarray | None = None
    vectors: np.ndarray | None = None
    click_model: ClickModel | None = None
    appeal: Appeal | None = None
    size_spread: float | None = None
    mean_match: float | None = None
    """The mean cosine of the spectral vectors of an impression's item and its history."""

    @classmethod
    def count(cls, corpus: Corpus, lookup: Lookup, width: int, for_response: bool) -> "Priors":
        """All but the lifetimes are inputs of the response head."""
        sightings, sample = read_impressions(corpus, lookup)
        lifetimes = Lifetimes.of(sightings, sample.times, corpus.catalogue().published)
        if not for_response:
            return cls(lifetimes)
        born, counts = lifetimes.born[sample.items], corpus.vocabulary.item_counts
        ages = np.clip(sample.times, born, lifetimes.end) - born
        age_scale = (float(ages.std()) or None) if np.ptp(born) else None
        exposure, vectors = (
            log_exposure(counts, sample, lifetimes),
            spectral_vectors(sample, len(counts), width),
        )
        dots, squares = sample.matches(vectors)
        rates = user_rates(sample.records, sample.gains, float(sample.gains.mean()))
        covariates = np.stack(
            [np.ones_like(dots), novices(sample.history_lengths), rates, exposure[sample.items]], axis=1
        )
        ages, bands = (ages / (age_scale or np.inf)).astype(np.float32), position_bands(sample.positions)
        inputs = Inputs(sample.items, sample.gains, dots, squares, covariates, ages, bands)
        click_model = ClickModel.fit(inputs)
        return cls(
            lifetimes,
            age_scale,
            bool(np.ptp(bands)),
            exposure,
            vectors,
            click_model,
            Appeal.fit(click_model, inputs, len(counts)),
            size_spread(sample.items[sample.gains], sample.returns[sample.gains]),
            max(float(dots.sum() / (np.sqrt(squares).sum() + 1)), 0.0),
        )
