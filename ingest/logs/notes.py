"""Says what the shape of the logs, or the way that they are read, costs the model."""

from .settings import ColumnSettings
from .usual_names import usual_names

_NO_USERS = (
    "The logs have no users, so nobody has a history: the model learns one ranking for each context, from "
    "immediate rewards. The learned behaviour policy cannot see what the old recommender knew about each "
    "person, so the correction removes only the bias that everyone in a context shared."
)
_NO_PROPENSITIES = " If the probabilities of showing were logged, name them in columns.propensity."
_CLICKS_ALONE = (
    "Every row has a reward, or nearly, so the logs seem to leave out what was shown and ignored. A model "
    "can then only predict what people choose, and the estimates of reward are not rates per impression. "
    "Log the impressions that earned nothing too, if you can."
)
_POSITION_AS_CONTEXT = (
    "columns.context has {0!r}, which looks like the item's place on its page. A request cannot know "
    "that, so as a context it makes the slates worse. Take it out of columns.context, and name it in "
    "columns.position."
)
# A stray row must not silence the note.
NEARLY_ALL = 0.99


def notes_on(columns: ColumnSettings, rewarded_share: float) -> list[str]:
    """`rewarded_share` is of the impressions in use."""
    notes = []
    if columns.user is None:
        notes.append(_NO_USERS + ("" if columns.propensity else _NO_PROPENSITIES))
    if rewarded_share > NEARLY_ALL:
        notes.append(_CLICKS_ALONE)
    positions = {columns.position, *usual_names("position", columns.context)}
    return notes + [_POSITION_AS_CONTEXT.format(name) for name in columns.context if name in positions]
