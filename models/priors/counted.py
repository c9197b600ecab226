"""All the priors of one corpus."""

from dataclasses import dataclass

import numpy as np

from ..data.corpus import Corpus
from ..data.vocabulary import Lookup
from ..layers.attention import counted_attention, position_bands
from .appeal import Appeal, size_spread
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
    attention: np.ndarray | None = None
    exposure: np.ndarray | None = None
    vectors: np.ndarray | None = None
    appeal: Appeal | None = None
    size_spread: float | None = None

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
        attention, exposure = (
            counted_attention(sample.positions, sample.gains),
            log_exposure(counts, sample, lifetimes),
        )
        seen = (
            np.ones(len(ages)) if attention is None else np.exp(attention)[position_bands(sample.positions)]
        )
        looks, gains, aged = (
            np.bincount(sample.items, weights, len(counts))
            for weights in (seen, sample.gains, seen * ages / (age_scale or np.inf))
        )
        return cls(
            lifetimes,
            age_scale,
            attention,
            exposure,
            spectral_vectors(sample, len(counts), width),
            Appeal.fit(looks, gains, exposure, aged / np.maximum(looks, 1e-9)),
            size_spread(sample.items[sample.gains], sample.returns[sample.gains]),
        )
