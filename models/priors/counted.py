"""All the priors of one corpus."""

from dataclasses import dataclass

import numpy as np

from ..data.corpus import Corpus
from ..data.vocabulary import Lookup
from ..layers.attention import position_bands
from ..layers.item_tower import placed_shares
from ..layers.response import novices, user_rates
from .appeal import Appeal, size_spread
from .click_model import PRIOR_SPREAD, TRUST, ClickModel, Inputs
from .exposure import log_exposure
from .impressions import Sample, read_impressions
from .lifetimes import Lifetimes
from .memory import Memory, Tally
from .spectral import Earlier, spectrum_of

# A row dated this far past the rest is a stray.
STRAY_MS = 86_400_000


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
    variances: np.ndarray | None = None
    """Of each item's logit, given the evidence."""
    memory: Memory | None = None
    """For the next run."""
    unread: np.ndarray | None = None
    """The share of what the last run knew of each item that this corpus does not have."""

    @classmethod
    def count(
        cls, corpus: Corpus, lookup: Lookup, width: int, for_response: bool, memory: Memory | None = None
    ) -> "Priors":
        """All but the lifetimes are inputs of the response head. `memory` is in the corpus's rows."""
        sightings, sample = read_impressions(corpus, lookup, float(memory.first_end) if memory else np.inf)
        lifetimes = Lifetimes.of(sightings, sample.times, corpus.catalogue().published, memory)
        items, end = (
            len(lifetimes.born),
            np.array(sample.times[sample.times < lifetimes.end + STRAY_MS].max()),
        )
        first_end, (shown, picked) = memory.first_end if memory else end, _counts(sample, items)
        past, unread = _past(memory, sample, lifetimes), None
        if memory:
            unread = (past.shown / np.maximum(memory.tally[0], 1)).astype(np.float32)
        if not for_response:
            tally = np.pad([shown, picked], [(0, 3), (0, 0)]) + past
            # With no model of the rewards, an impression is taken for the toss of a coin.
            variances = (1 / (PRIOR_SPREAD**-2 + tally[0] / 4)).astype(np.float32)
            memory = Memory(end, first_end, lifetimes.born, tally)
            return cls(lifetimes, variances=variances, memory=memory, unread=unread)

        born = lifetimes.born[sample.items]
        age_scale = (
            (float(_ages(sample, lifetimes.born, lifetimes.end).std()) or None) if np.ptp(born) else None
        )
        exposure = log_exposure(sample.items[~sample.is_own], sample.times[~sample.is_own], lifetimes)
        earlier = past_rows = None
        if memory and memory.weights is not None:
            assert unread is not None and memory.biases is not None
            age_scale = float(memory.age_scale) or age_scale
            exposure += (memory.exposure - exposure) * past.picked / np.maximum(past.picked + picked, 1e-9)
            past_rows = Inputs.of_past(past, memory.biases, exposure)
            if memory.factors is not None:
                left = (past.picked / np.maximum(memory.tally[1], 1e-9)).astype(np.float32)
                per_user = corpus.summary.traffic.impressions / corpus.summary.users * left.any()
                earlier = Earlier(
                    memory.factors * np.sqrt(left)[:, None], memory.audience * left, past.picked, per_user
                )
        spectrum = spectrum_of(sample, items, width, earlier)
        vectors, factors, audience = spectrum or (None, None, None)
        inputs = _inputs(sample, vectors, exposure, _ages(sample, lifetimes.born, lifetimes.end), age_scale)
        click_model = ClickModel.fit(inputs, past_rows)
        appeal = Appeal.fit(click_model, inputs, items, past_rows)
        # Whom an item suits is as unsure as its bias, until its spectral vector says.
        unplaced = 1 if vectors is None else 1 - placed_shares(vectors)
        memory = Memory(
            end,
            first_end,
            lifetimes.born,
            np.array(
                [
                    shown + past.shown,
                    picked + past.picked,
                    *click_model.sums(inputs.joined(past_rows), appeal.biases),
                ]
            ),
            appeal.biases + click_model.weights[TRUST] * exposure,
            exposure,
            factors,
            audience,
            vectors,
            click_model.weights,
            np.array(age_scale or 0.0),
        )
        return cls(
            lifetimes,
            age_scale,
            bool(np.ptp(inputs.bands)),
            exposure,
            vectors,
            click_model,
            appeal,
            size_spread(sample.items[sample.gains], sample.returns[sample.gains]),
            max(float(inputs.dots.sum() / (np.sqrt(inputs.squares).sum() + 1)), 0.0),
            appeal.variances * (1 + unplaced * click_model.match(inputs)[0].var() / click_model.spread**2),
            memory,
            unread,
        )


def _past(memory: Memory | None, sample: Sample, lifetimes: Lifetimes) -> Tally:
    """What is remembered, less the rows that are read again, which are tallied as they were then."""
    items = len(lifetimes.born)
    if memory is None:
        return Tally(*np.zeros((5, items)))
    is_old = sample.times <= memory.end
    sums = list(np.zeros((3, items)))
    if memory.weights is not None:
        ages = _ages(sample, memory.born, int(memory.end))
        inputs = _inputs(sample, memory.vectors, memory.exposure, ages, float(memory.age_scale))
        biases = memory.biases - memory.weights[TRUST] * memory.exposure
        sums = ClickModel(memory.weights, 0.0).sums(inputs.at(is_old), biases)
    again = Tally(*_counts(sample, items, is_old), *sums)
    return Tally(*memory.tally).less(again, lifetimes.end - int(memory.end))


def _counts(sample: Sample, items: int, rows: np.ndarray | bool = True) -> list[np.ndarray]:
    """The first two of a Tally."""
    masks = np.ones_like(sample.is_own), ~sample.is_own
    return [np.bincount(sample.items[mask & rows], minlength=items) for mask in masks]


def _ages(sample: Sample, born: np.ndarray, end: int) -> np.ndarray:
    return np.clip(sample.times, born[sample.items], end) - born[sample.items]


def _inputs(
    sample: Sample,
    vectors: np.ndarray | None,
    exposure: np.ndarray,
    ages: np.ndarray,
    age_scale: float | None,
) -> Inputs:
    dots, squares = sample.matches(vectors)
    ones, rates = np.ones_like(dots), user_rates(sample.records, sample.gains, float(sample.gains.mean()))
    covariates = np.stack([ones, novices(sample.history_lengths), rates, exposure[sample.items], 0 * ones], 1)
    ages, bands = (ages / (age_scale or np.inf)).astype(np.float32), position_bands(sample.positions)
    offsets = np.zeros((len(ones), 2), np.float32)
    return Inputs(sample.items, sample.gains, dots, squares, covariates, ages, bands, ones, offsets)
