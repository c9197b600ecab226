"""All the priors of one corpus."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from ..checkpoint import Checkpoint
from ..data.batches import position_bands
from ..data.corpus import Corpus
from ..layers.followers import FollowerCounts
from .appeal import Appeal
from .click_model import EXPOSURE, PRIOR_SPREAD, ClickModel, Inputs
from .competition import competition
from .consequences import item_consequences
from .exposure import log_exposure
from .followers import count_followers
from .impressions import Sample, read_impressions
from .lifetimes import Lifetimes
from .memory import Fit, Memory, Tally
from .neighbours import count_neighbours
from .placement import placed_shares
from .sizes import Sizes
from .spectral import spectrum_of
from .tiring import tiring_runs


@dataclass(frozen=True)
class CriticPriors:
    """Arrays have one row for each item."""

    click_model: ClickModel
    appeal: Appeal
    prior_means: np.ndarray
    """Of the biases, with what the old recommender's favour says."""
    vectors: np.ndarray | None
    end: int
    age_scale: float
    """The spread of items' ages over the impressions, in milliseconds. 0 if all are of one age."""
    final_ages: np.ndarray
    mean_gain: float
    sizes: Sizes
    caution: np.ndarray
    """What comes off the log of each item's value, which leaves long shots to the exploring slots."""
    consequences: np.ndarray
    rests: np.ndarray
    mean_match: float
    """The mean cosine of the spectral vectors of an impression's item and its history."""
    crowding: float = 0.0


@dataclass(frozen=True)
class Priors:
    lifetimes: Lifetimes | None = None
    followers: FollowerCounts = field(default_factory=FollowerCounts)
    variances: np.ndarray | None = None
    """Of each item's logit, given the evidence."""
    memory: Memory | None = None
    """For the next run."""
    unread: np.ndarray | None = None
    """The share of what the last run knew of each item that this corpus does not have."""
    neighbours: sparse.csr_matrix | None = None
    critic: CriticPriors | None = None

    @classmethod
    def count(cls, corpus: Corpus, checkpoint: Checkpoint, memory: Memory | None = None) -> "Priors":
        """`memory` is in the corpus's rows."""
        (settings, loss), summary = (checkpoint.card.model, checkpoint.card.loss), corpus.summary
        sightings, sample, first_served = read_impressions(
            corpus,
            checkpoint.lookup,
            checkpoint.card.return_scale(summary),
            memory.first_end if memory else None,
        )
        lifetimes = Lifetimes.of(sightings, sample.times, corpus.catalogue().published, memory)
        items, earlier_pairs = len(lifetimes.born), FollowerCounts()
        shown, picked = _counts(sample, items)
        unread = np.zeros(items, np.float32)
        if memory:
            read_again = Tally(*[_counts(sample, items, sample.times <= memory.end)[0]] * len(Tally._fields))
            unread = _shares(
                memory.tally.less(read_again, lifetimes.end - memory.end).shown, memory.tally.shown
            )
        if memory and (pairs := memory.followers):
            earlier_pairs = FollowerCounts(*pairs[:2], *(x * unread[pairs.leaders] for x in pairs[2:]))
        per_showing = loss.correction != "none" and not summary.is_clicks_alone
        followers, evidence = count_followers(sample, items, per_showing, earlier_pairs)
        if not settings.pooling:
            followers, evidence = FollowerCounts(), 0 * evidence
        neighbours = None if summary.is_update else count_neighbours(sample, items)
        past = _past(memory, sample, lifetimes, evidence)
        tally = past._replace(shown=past.shown + shown, picked=past.picked + picked)
        kept = Memory(int(sample.times.max()), first_served, lifetimes.born, tally, followers=followers)
        if not checkpoint.card.has_critic(summary):
            # With no model of the rewards, an impression is taken for the toss of a coin.
            variances = (1 / (PRIOR_SPREAD**-2 + tally.shown / 4)).astype(np.float32)
            return cls(lifetimes, followers, variances, kept, unread, neighbours)

        ages, picks = _ages(sample, lifetimes.born, lifetimes.end), ~sample.is_own
        age_scale = float(ages.std()) if np.ptp(lifetimes.born[sample.items]) else 0.0
        exposure = log_exposure(sample.items[picks], sample.times[picks], lifetimes)
        earlier, past_rows = None, None
        if memory and memory.fit:
            age_scale = float(memory.fit.age_scale) or age_scale
            exposure += (memory.fit.exposure - exposure) * _shares(past.picked, tally.picked)
            past_rows = Inputs.of_past(past, memory.fit.biases, exposure)
        if memory and memory.spectrum:
            per_user = summary.traffic.impressions / summary.users
            earlier = memory.spectrum.earlier(
                _shares(past.picked, memory.tally.picked), past.picked, per_user
            )
        spectrum = spectrum_of(sample, items, settings.dimensions, earlier)
        vectors = spectrum.vectors if spectrum else None
        inputs = _inputs(sample, vectors, exposure, evidence, ages, age_scale)
        model = ClickModel.fit(inputs, past_rows)
        appeal, favour = Appeal.fit(model, inputs, items, past_rows), model.weights[EXPOSURE] * exposure

        later = memory.consequences if memory else None
        # An update has too little of its users' futures to say anything new.
        if later is None or not summary.is_update:
            lift = max(appeal.policy_chance * model.seen(inputs).mean() / sample.gains.mean(), 1)
            audiences = np.zeros((items, 0)) if vectors is None else vectors
            found = item_consequences(
                sample, audiences, summary.horizon_hours * 3.6e6, summary.is_discounted, lift
            )
            later = found if later is None else found + (later - found) * _shares(past.shown, tally.shown)
        sums = [*model.sums(inputs.joined(past_rows), appeal.biases), past.sizes + _sizes(sample, items)]
        tally = Tally(tally.shown, tally.picked, *sums)
        fit = Fit(appeal.biases + favour, exposure, model.weights, np.array(age_scale))
        # Whom an item suits is as unsure as its bias, until its spectral vector says.
        unplaced = 1 if vectors is None else 1 - placed_shares(vectors)
        gains = sample.rewards[sample.gains]
        sizes = Sizes.fit(
            sample.items[sample.gains],
            gains / gains.mean(),
            tally.gains,
            tally.sizes,
            corpus.catalogue().features,
        )
        variances = appeal.variances * (1 + unplaced * model.match(inputs)[0].var() / model.spread**2)
        of_value = (1 - sample.gains.mean()) ** 2 * variances + sizes.variances
        critic = CriticPriors(
            model,
            appeal,
            appeal.prior_means + favour,
            vectors,
            lifetimes.end,
            age_scale,
            ((lifetimes.end - lifetimes.born) / (age_scale or np.inf)).astype(np.float32),
            float(gains.mean()),
            sizes,
            # A standard error where gains vary by as much as their mean, as watch time does. None for clicks.
            np.sqrt(min(sizes.dispersion, 1) * of_value).astype(np.float32),
            later,
            tiring_runs(sample),
            max(float(inputs.dots[:, 0].sum() / (np.sqrt(inputs.squares[:, 0]).sum() + 1)), 0.0),
            appeal.policy_chance
            * competition(sample.pages, sample.gains, model.chances(inputs, appeal.biases)),
        )
        kept = replace(kept, tally=tally, fit=fit, spectrum=spectrum, consequences=later)
        return cls(lifetimes, followers, variances + sizes.variances, kept, unread, neighbours, critic)


def _past(memory: Memory | None, sample: Sample, lifetimes: Lifetimes, evidence: np.ndarray) -> Tally:
    """What is remembered, less the rows that are read again, which are tallied as they were then."""
    items = len(lifetimes.born)
    if memory is None:
        return Tally(*np.zeros((len(Tally._fields), items)))
    is_old, sums = sample.times <= memory.end, list(np.zeros((3, items)))
    if fit := memory.fit:
        vectors = memory.spectrum.vectors if memory.spectrum else None
        ages, model = _ages(sample, memory.born, memory.end), ClickModel.remembered(fit.weights)
        inputs = _inputs(sample, vectors, fit.exposure, evidence, ages, float(fit.age_scale)).at(is_old)
        sums = model.sums(inputs, fit.biases - model.weights[EXPOSURE] * fit.exposure)
    sums = [*_counts(sample, items, is_old), *sums, _sizes(sample, items, is_old)]
    return memory.tally.less(Tally(*sums), lifetimes.end - memory.end)


def _shares(parts: np.ndarray, wholes: np.ndarray) -> np.ndarray:
    return (parts / np.maximum(wholes, 1e-9)).astype(np.float32)


def _counts(sample: Sample, items: int, rows: np.ndarray | bool = True) -> list[np.ndarray]:
    """The first two of a Tally."""
    masks = np.ones_like(sample.is_own), ~sample.is_own
    return [np.bincount(sample.items[mask & rows], minlength=items) for mask in masks]


def _sizes(sample: Sample, items: int, rows: np.ndarray | bool = True) -> np.ndarray:
    sums = np.bincount(sample.items, sample.rewards * (sample.gains & rows), items)
    return sums / sample.rewards[sample.gains].mean()


def _ages(sample: Sample, born: np.ndarray, end: int) -> np.ndarray:
    return np.clip(sample.times, born[sample.items], end) - born[sample.items]


def _inputs(
    sample: Sample,
    vectors: np.ndarray | None,
    exposure: np.ndarray,
    evidence: np.ndarray,
    ages: np.ndarray,
    age_scale: float,
) -> Inputs:
    ones = np.ones(len(sample.items), np.float32)
    covariates = np.column_stack(
        [ones, sample.user_terms, exposure[sample.items], 0 * ones, sample.repeats, evidence]
    )
    ages, bands = (ages / (age_scale or np.inf)).astype(np.float32), position_bands(sample.positions)
    offsets = np.zeros((len(ones), 2), np.float32)
    dots, squares = sample.matches(vectors)
    return Inputs(sample.items, sample.gains, dots, squares, covariates, ages, bands, ones, offsets)
