"""Says what logs that lack users, or lack the impressions that earned nothing, cost the correction."""

from .settings import ColumnSettings

_NO_USERS = (
    "The logs have no users, so nobody has a history: the model learns one ranking for each context, from "
    "immediate rewards. The learned behaviour policy cannot see what the old recommender knew about each "
    "person, so the correction removes only the bias that everyone in a context shared."
)
_NO_PROPENSITIES = " If the probabilities of showing were logged, name them in columns.propensity."
_CLICKS_ALONE = (
    "Every row has a reward, so the logs seem to leave out what was shown and ignored. The behaviour policy "
    "then learns what people chose in place of what they were shown: the correction discounts well-liked "
    "items along with over-shown ones, and the estimates of reward are not rates per impression. "
    "Log the impressions that earned nothing too, or compare with --set loss.correction=none."
)


def notes_on(columns: ColumnSettings, every_row_rewarded: bool) -> list[str]:
    """`every_row_rewarded` is whether no impression in use has a reward of 0."""
    notes = []
    if columns.user is None:
        notes.append(_NO_USERS + ("" if columns.propensity else _NO_PROPENSITIES))
    if every_row_rewarded:
        notes.append(_CLICKS_ALONE)
    return notes
