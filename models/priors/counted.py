"""All the priors of one corpus."""

from dataclasses import dataclass, replace

import numpy as np

from ..data.corpus import Corpus
from ..data.vocabulary import Lookup
from ..layers.attention import position_bands
from ..layers.response import novices, user_rates
from .appeal import Appeal, size_spread
from .click_model import PRIOR_SPREAD, TRUST, ClickModel, Inputs
from .exposure import log_exposure
from .impressions import Sample, read_impressions
from .lifetimes import Lifetimes
from .memory import Fit, Memory, Tally
from .placement import placed_shares
from .spectral import spectrum_of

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
        sightings, sample = read_impressions(corpus, lookup, memory.first_end if memory else np.inf)
        lifetimes = Lifetimes.of(sightings, sample.times, corpus.catalogue().published, memory)
        items, end = len(lifetimes.born), int(sample.times[sample.times < lifetimes.end + STRAY_MS].max())
        (shown, picked), past = _counts(sample, items), _past(memory, sample, lifetimes)
        tally = past._replace(shown=past.shown + shown, picked=past.picked + picked)
        kept = Memory(end, memory.first_end if memory else end, lifetimes.born, tally)
        unread = _shares(past.shown, memory.tally.shown) if memory else None
        if not for_response:
            # With no model of the rewards, an impression is taken for the toss of a coin.
            variances = (1 / (PRIOR_SPREAD**-2 + tally.shown / 4)).astype(np.float32)
            return cls(lifetimes, variances=variances, memory=kept, unread=unread)

        ages, picks = _ages(sample, lifetimes.born, lifetimes.end), ~sample.is_own
        age_scale = float(ages.std()) if np.ptp(lifetimes.born[sample.items]) else 0.0
        exposure, earlier, past_rows = (
            log_exposure(sample.items[picks], sample.times[picks], lifetimes),
            None,
            None,
        )
        if memory and memory.fit:
            age_scale = float(memory.fit.age_scale) or age_scale
            exposure += (memory.fit.exposure - exposure) * _shares(past.picked, tally.picked)
            past_rows = Inputs.of_past(past, memory.fit.biases, exposure)
        if memory and memory.spectrum:
            per_user = corpus.summary.traffic.impressions / corpus.summary.users
            earlier = memory.spectrum.earlier(
                _shares(past.picked, memory.tally.picked), past.picked, per_user
            )
        spectrum = spectrum_of(sample, items, width, earlier)
        vectors = spectrum.vectors if spectrum else None
        inputs = _inputs(sample, vectors, exposure, ages, age_scale)
        model = ClickModel.fit(inputs, past_rows)
        appeal = Appeal.fit(model, inputs, items, past_rows)

        tally = Tally(tally.shown, tally.picked, *model.sums(inputs.joined(past_rows), appeal.biases))
        fit = Fit(
            appeal.biases + model.weights[TRUST] * exposure, exposure, model.weights, np.array(age_scale)
        )
        # Whom an item suits is as unsure as its bias, until its spectral vector says.
        unplaced = 1 if vectors is None else 1 - placed_shares(vectors)
        return cls(
            lifetimes,
            age_scale or None,
            bool(np.ptp(inputs.bands)),
            exposure,
            vectors,
            model,
            appeal,
            size_spread(sample.items[sample.gains], sample.returns[sample.gains]),
            max(float(inputs.dots.sum() / (np.sqrt(inputs.squares).sum() + 1)), 0.0),
            appeal.variances * (1 + unplaced * model.match(inputs)[0].var() / model.spread**2),
            replace(kept, tally=tally, fit=fit, spectrum=spectrum),
            unread,
        )


def _past(memory: Memory | None, sample: Sample, lifetimes: Lifetimes) -> Tally:
    """What is remembered, less the rows that are read again, which are tallied as they were then."""
    items = len(lifetimes.born)
    if memory is None:
        return Tally(*np.zeros((5, items)))
    is_old, sums = sample.times <= memory.end, list(np.zeros((3, items)))
    if fit := memory.fit:
        vectors, ages = (
            memory.spectrum.vectors if memory.spectrum else None,
            _ages(sample, memory.born, memory.end),
        )
        inputs = _inputs(sample, vectors, fit.exposure, ages, float(fit.age_scale)).at(is_old)
        sums = ClickModel(fit.weights, 0.0).sums(inputs, fit.biases - fit.weights[TRUST] * fit.exposure)
    return memory.tally.less(Tally(*_counts(sample, items, is_old), *sums), lifetimes.end - memory.end)


def _shares(parts: np.ndarray, wholes: np.ndarray) -> np.ndarray:
    return (parts / np.maximum(wholes, 1e-9)).astype(np.float32)


def _counts(sample: Sample, items: int, rows: np.ndarray | bool = True) -> list[np.ndarray]:
    """The first two of a Tally."""
    masks = np.ones_like(sample.is_own), ~sample.is_own
    return [np.bincount(sample.items[mask & rows], minlength=items) for mask in masks]


def _ages(sample: Sample, born: np.ndarray, end: int) -> np.ndarray:
    return np.clip(sample.times, born[sample.items], end) - born[sample.items]


def _inputs(
    sample: Sample, vectors: np.ndarray | None, exposure: np.ndarray, ages: np.ndarray, age_scale: float
) -> Inputs:
    dots, squares = sample.matches(vectors)
    ones, rates = np.ones_like(dots), user_rates(sample.records, sample.gains, float(sample.gains.mean()))
    covariates = np.stack([ones, novices(sample.history_lengths), rates, exposure[sample.items], 0 * ones], 1)
    ages, bands = (ages / (age_scale or np.inf)).astype(np.float32), position_bands(sample.positions)
    offsets = np.zeros((len(ones), 2), np.float32)
    return Inputs(sample.items, sample.gains, dots, squares, covariates, ages, bands, ones, offsets)
