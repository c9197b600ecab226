"""Says when the join's counts point to a fault in the logs or the settings."""

import shlex
from collections.abc import Mapping, Sequence

from ..logs.settings import FeedbackSettings

JOIN_COUNTS = (
    "joined_reactions",
    "repeated_reactions",
    "unmatched_reactions",
    "retried_rows",
    "pending_rows",
)
MANY_UNMATCHED, MANY_PENDING = 0.1, 0.2


def notes_on_join(counts: Mapping[str, int], impressions: int) -> list[str]:
    """`impressions` are those in use, with the pending ones."""
    notes = []
    unmatched, pending = counts["unmatched_reactions"], counts["pending_rows"]
    reactions = unmatched + counts["joined_reactions"] + counts["repeated_reactions"]
    if unmatched > MANY_UNMATCHED * reactions:
        notes.append(
            f"{unmatched:,} of {reactions:,} reactions match no impression, and are left out. Check that "
            "columns.request is set if they name a request, that both spell their ids alike, and that both "
            "cover the same days in the same time zone. Or raise feedback.window_hours."
        )
    if pending > MANY_PENDING * impressions:
        notes.append(
            f"{pending:,} of {impressions:,} impressions are held back until their reactions have had time "
            "to arrive. If the feedback should reach further, check the job that writes it."
        )
    return notes


def no_impressions(feedback: FeedbackSettings) -> str:
    return (
        f"No row of the logs is an impression: none has the event {' or '.join(feedback.impressions)}. "
        "Name the events that are impressions in feedback.impressions."
        if feedback.impressions
        else "No row of the logs can be used. Check them with `topk inspect`, without feedback.path."
    )


def no_reactions(feedback: FeedbackSettings) -> str:
    if not feedback.path:
        return (
            "The slate log has no reactions beside it. Run again when there are some, or set feedback.path."
        )
    return (
        f"The logs have no rewards of their own, and there are no reactions in {feedback.path} yet. "
        "Check feedback.path, or run again when there are some."
    )


def notes_on_stream(events: Sequence[str]) -> list[str]:
    """`events` are those that seem to be impressions, in logs that are not joined."""
    setting = shlex.quote(f"feedback.impressions={','.join(events)}")
    note = (
        "Most rewarded rows follow a row of the same user and item that earned nothing, so the logs seem to "
        "give reactions rows of their own. Each now counts as one more impression. To join them to their "
        f"impressions: --set {setting}"
    )
    return [note] if events else []


def too_early(until: str, start: str) -> str:
    return (
        f"The reactions are complete only up to {until}, which leaves no impression to use from {start} on. "
        "Add the later reactions, or check feedback.path and window.days."
    )
