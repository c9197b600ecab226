"""Describes logged impressions, and the slots that policies would fill instead, in the same terms."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...models.checkpoint import Checkpoint
from ...models.data.batches import position_bands
from ..holdout import Holdout
from .estimate import Logged, Slots
from .jackknife import ratio
from .scoring import Scorer
from .tally import ItemTally

# The intercept is the first feature, and one for each band of positions follows the age.
AGE, FIRST_BAND = 1, 2
MAX_SLOTS = 50_000
# Traffic at the quantile q of the logs' time counts q³, since the next users are most like the latest.
RECENCY_POWER = 3
# Attention can fall tenfold down a page, so its weights get a wider prior than the others.
POSITION_SCALE = 2.5
KNOTS = (0.5, 0.9)
RANGE = (0.002, 0.998)
CONTEXT_VALUES, MAX_CONTEXT_FEATURES = 8, 24
RECENT_IMPRESSIONS = 50
PRIOR_IMPRESSIONS = 20
# A slot rests on evidence if this share of the impressions, and so many, were as unlikely to be shown.
SUPPORT_SHARE, MIN_SUPPORT = 0.01, 10


class Pairs(NamedTuple):
    """Items, each in the state of an impression. Every field is [n]."""

    anchors: np.ndarray
    items: np.ndarray  # UTF-8 bytes
    times: np.ndarray
    positions: np.ndarray


class Features:
    """The first of the `scorers` is of the `checkpoint`, whose β gives `log_beta`."""

    def __init__(
        self,
        holdout: Holdout,
        checkpoint: Checkpoint,
        scorers: Sequence[Scorer],
        log_beta: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> None:
        self._holdout, self._scorers, self._log_beta = holdout, scorers, log_beta
        self._counts, count = checkpoint.vocabulary.item_counts, len(holdout.users)
        self.end = int(np.quantile(holdout.times, 0.999, method="higher"))
        self._born = _births(holdout, checkpoint, scorers[0])
        # An item that came after all that the logs show, or after the model in service, was not passed over.
        is_shown, born = self._counts > 0, self._born[:-1]
        is_late = born > born.max(where=is_shown, initial=-np.inf)
        self._is_new = ~is_shown & (is_late | (scorers[-1].rows(scorers[0].item_ids) < 0))
        self._tally, self._later = ItemTally(holdout), checkpoint.consequences
        positions = holdout.column("positions")
        self.positions, self._slot_shares = _page(positions, scorers[0].k)
        self.in_slots = np.isin(positions, self.positions) | (self.positions[0] < 0)
        self._bands = np.setdiff1d(position_bands(positions), position_bands(self.positions[:1]))
        self._of_state, self._recent = _state_features(holdout), _recently_shown(holdout, scorers[0])

        logged = Pairs(np.arange(count), holdout.items, holdout.times, positions)
        born, span = self._born[scorers[0].rows(holdout.items)], holdout.times.std() or 1.0
        # Age can be told from the passing of time only as far as the items' births differ.
        self.age_unit = span / min(born.std() / span, 1) if born.std() else np.inf
        raw, exposure = self._raw(logged, is_logged=True)
        self._ranges = [_Range.of(values) for values in raw]
        self._exposure = [np.sort(values[~np.isnan(values)]) for values in exposure]
        self.logged = Logged(
            holdout.users, holdout.rewards, self._design(logged, raw), holdout.logged_behaviour > 0
        )

    def slots(self, scorer: Scorer, behaviour: np.ndarray) -> Slots:
        """`behaviour` is each logged item's share of its page, under the logging policy."""
        holdout, width = self._holdout, len(self._slot_shares)
        anchors, traffic = _next_states(holdout, MAX_SLOTS // width)
        rows = scorer.replayed.slates[holdout.states[anchors], :width]
        state, place = np.nonzero(rows >= 0)
        items = scorer.item_ids[rows[state, place]]
        pairs = Pairs(anchors[state], items, np.full(len(state), self.end), self.positions[place])
        raw, exposure = self._raw(pairs, is_logged=False)
        evidence = np.ones(len(state))
        for logged, values in zip(self._exposure, exposure, strict=True):
            needed = max(SUPPORT_SHARE * len(logged), MIN_SUPPORT)
            evidence = (
                np.minimum(evidence, np.searchsorted(logged, values, "right") / needed)
                if len(logged)
                else evidence
            )

        begin, end = np.interp(
            scorer.replayed.places, np.arange(width + 1), np.append(0, self._slot_shares.cumsum())
        ).T
        born = self._born[self._scorers[0].rows(holdout.items)]
        # An item that came late has all its evidence in the rest of the logs.
        presence = 1 - np.searchsorted(np.sort(holdout.times), np.minimum(born, holdout.times)) / len(born)
        weights = np.divide(end - begin, behaviour * presence, out=np.zeros(len(born)), where=behaviour > 0)
        shares = traffic[state] * self._slot_shares[place]
        is_new = np.append(self._is_new, False)[self._scorers[0].rows(items)]
        # The logs say nothing of new items, so the other slots in the same place stand in for them.
        totals, of_others = (np.bincount(place, values)[place] for values in (shares, shares * ~is_new))
        new_share = float(ratio(shares @ is_new, shares.sum()))
        shares = np.where(of_others > 0, shares * ~is_new * ratio(totals, of_others), shares)
        weights = np.minimum(weights, np.sqrt(len(born)))
        return Slots(pairs.anchors, shares, self._design(pairs, raw), evidence, weights, new_share)

    def _raw(self, pairs: Pairs, is_logged: bool) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """What may foretell a reward, and those of them that say how likely the item was to be shown.

        NaN stands for an item that a model does not know.
        """
        first, states = self._scorers[0], self._holdout.states[pairs.anchors]
        rows = first.rows(pairs.items)
        is_trained = (rows >= 0) & (self._counts[rows] > 0)
        log_beta = self._log_beta(pairs.anchors, rows)
        log_counts = np.log(self._counts[rows] + 1.0)
        held_out, held_out_rate = self._tally.of_others(self._holdout.users[pairs.anchors], pairs.items)
        sums, sizes = self._recent
        vectors = first.directions(rows)
        shown = sums[pairs.anchors] - (
            vectors if is_logged else first.directions(first.rows(self._holdout.items[pairs.anchors]))
        )
        likeness = np.einsum("nd,nd->n", shown, vectors) / (sizes[pairs.anchors] + 3)
        margins = [scorer.margins(states, pairs.items) for scorer in self._scorers]
        known = [np.where(rows >= 0, values, np.nan) for values in (log_beta, log_counts, likeness)]
        exposure = [np.where(is_trained | (not is_logged), log_beta, np.nan), held_out, *margins]
        appeals = [scorer.appeal(pairs.items) for scorer in self._scorers]
        if self._later is not None and np.ptp(self._later):
            appeals.append(np.where(rows >= 0, self._later[rows], np.nan))
        return [*margins, *known, *appeals, held_out, held_out_rate], exposure

    def _design(self, pairs: Pairs, raw: list[np.ndarray]) -> np.ndarray:
        """[n, features]"""
        born, states = self._born[self._scorers[0].rows(pairs.items)], self._holdout.states[pairs.anchors]
        columns = [
            np.ones(len(born)),
            np.clip(pairs.times, born, np.maximum(born, self.end)) / self.age_unit - born / self.age_unit,
            self._of_positions(pairs.positions),
            # Scores are as of the end of the logs, so they count an age that the item did not have yet.
            (self.end - born) / self.age_unit,
            self._of_state[pairs.anchors],
            *(scorer.levels[states] for scorer in self._scorers),
            *(limits.expand(values) for limits, values in zip(self._ranges, raw, strict=True)),
        ]
        return np.column_stack(columns)

    def attention(self, weights: np.ndarray) -> np.ndarray:
        """At each of `positions`, against the first, by a reward model's weights."""
        return np.exp(self._of_positions(self.positions) @ weights[FIRST_BAND:][: len(self._bands)])

    def _of_positions(self, positions: np.ndarray) -> np.ndarray:
        return POSITION_SCALE * (position_bands(positions)[:, None] == self._bands)


class _Range(NamedTuple):
    """Of a feature in the logs. The reward model is not extrapolated past it."""

    low: float
    high: float
    knots: np.ndarray
    spread: float

    @classmethod
    def of(cls, values: np.ndarray) -> "_Range":
        values = np.zeros(1) if np.isnan(values).all() else values[~np.isnan(values)]
        low, high = np.quantile(values, RANGE)
        return cls(low, high, np.quantile(values, KNOTS), values.clip(low, high).std() + 1e-6)

    def expand(self, values: np.ndarray) -> np.ndarray:
        """A line that may bend at each knot, and whether the value is unknown."""
        beyond = (values.clip(self.low, self.high)[:, None] - self.knots) / self.spread
        return np.column_stack(
            [np.nan_to_num(beyond[:, 0]), np.nan_to_num(beyond).clip(min=0), np.isnan(values)]
        )


def _page(positions: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The positions that a slate fills, best first, and each one's share of the impressions."""
    known, counts = np.unique(positions[positions >= 0], return_counts=True)
    if len(known) < 2 or 2 * counts.sum() < len(positions):
        return np.full(k, -1), np.full(k, 1 / k)
    return known[:k], counts[:k] / counts[:k].sum()


def _births(holdout: Holdout, checkpoint: Checkpoint, scorer: Scorer) -> np.ndarray:
    """By the rows of the vocabulary. The last entry is for unknown items."""
    if checkpoint.lifetimes is None:
        return np.zeros(len(checkpoint.vocabulary.items) + 1)
    born = checkpoint.lifetimes.born
    return np.append(born, born.max()).astype(np.float64)


def _next_states(holdout: Holdout, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """The last impression of at most `limit` states, and each one's share of the traffic to come."""
    recency = pd.Series(holdout.times).rank(pct=True).to_numpy() ** RECENCY_POWER
    traffic = np.bincount(holdout.states, recency)
    last = np.zeros(len(traffic), int)
    last[holdout.states] = np.arange(len(recency))
    if len(traffic) <= limit:
        return last, traffic
    cuts = (np.arange(limit) + 0.5) / limit * traffic.sum()
    chosen, counts = np.unique(np.searchsorted(traffic.cumsum(), cuts), return_counts=True)
    return last[chosen], counts.astype(np.float64)


def _page_bounds(holdout: Holdout) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each impression: where its user's begin, and where those of its moment begin and end."""
    is_first = np.append(True, (np.diff(holdout.times) != 0) | (np.diff(holdout.users) != 0))
    page = is_first.cumsum()
    return (
        np.searchsorted(holdout.users, holdout.users),
        np.searchsorted(page, page),
        np.searchsorted(page, page, "right"),
    )


def _state_features(holdout: Holdout) -> np.ndarray:
    """[impressions, any] How little is known of the user, their rate of gains so far, and the context."""
    user, page, _ = _page_bounds(holdout)
    gains = np.append(0, np.cumsum(holdout.rewards > 0))
    usual = (gains[-1] + 1) / len(gains)
    rates = (
        (gains[page] - gains[user] + PRIOR_IMPRESSIONS * usual) / (page - user + PRIOR_IMPRESSIONS) / usual
    )
    contexts = [
        values == value
        for values in holdout.column("contexts").T
        for value in pd.Series(values).value_counts().index[1 : CONTEXT_VALUES + 1]
    ]
    return np.column_stack([2 / (2 + holdout.reactions), np.log(rates), *contexts[:MAX_CONTEXT_FEATURES]])


def _recently_shown(holdout: Holdout, scorer: Scorer) -> tuple[np.ndarray, np.ndarray]:
    """The sum of the directions of the latest items that each impression's user was shown, and their count.

    It betrays what the old recommender knows of the user, and the history does not.
    """
    user, _, end = _page_bounds(holdout)
    start = np.minimum(np.maximum(user, end - RECENT_IMPRESSIONS), np.arange(len(user)))
    sums = np.pad(scorer.directions(scorer.rows(holdout.items)).cumsum(axis=0), [(1, 0), (0, 0)])
    return sums[end] - sums[start], end - start - 1
