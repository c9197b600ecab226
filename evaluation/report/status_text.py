"""A workdir's status in words, for the terminal and for the page."""

from datetime import datetime, timezone

from ..intervals import Estimate
from ..status import RunRecord, Status, streak_warning
from .tables import markdown_table, number

RUNS_PRINTED, IDS_PRINTED = 20, 10
MISSING = "-"
CAUSES = {
    "blocked": "By topk block",
    "blocklist": "By the blocklist",
    "unavailable": "By the catalogue",
    "left_out": "By the last model pushed",
}
MARKS = {
    "?": "The logs could not support an estimate.",
    "*": "The logs name no version, so this is all the traffic since the version's own logs ended.",
}


def describe_status(status: Status) -> str:
    lines = [title(status), *ages(status), *takedowns(status)]
    lines += [f"Warning: {warning}" for warning in warnings(status)]
    if not (runs := status.runs[:RUNS_PRINTED]):
        return "\n".join(lines)
    rows = [cells(run) for run in runs]
    lines += ["", markdown_table([list(rows[0]), *(list(row.values()) for row in rows)]), *legend(runs)]
    if older := len(status.runs) - len(runs):
        lines.append(f"The page and --json also have the earlier runs, {older} in all.")
    notes = [f"{moment(run.started)}  {remark}" for run in runs for remark in remarks(run)]
    return "\n".join([*lines, *[""] * bool(notes), *notes])


def title(status: Status) -> str:
    return (
        f"Version {status.in_service.version} is in service" if status.in_service else "Nothing is in service"
    )


def ages(status: Status) -> list[str]:
    if not (served := status.in_service):
        return ["No run has pushed a model." if status.runs else "No run has started."]
    lines = [f"It was pushed {duration(served.hours_since_push * 3600)} ago, at {moment(served.pushed)} UTC."]
    if served.logs_until and served.hours_since_logs is not None:
        age = duration(served.hours_since_logs * 3600)
        lines.append(f"Its logs ended {age} ago, at {moment(served.logs_until)} UTC.")
    return lines + [f"{status.trial} Runs push nothing until it ends."] * bool(status.trial)


def takedowns(status: Status) -> list[str]:
    lines, served, withdrawn = [], status.in_service, status.withdrawn
    if served and served.served_as != served.version:
        lines.append(f"Servers report it as version {served.served_as}.")
    if withdrawn and withdrawn.items:
        lines.append(f"Items withdrawn: {withdrawn.items:,}.")
        for cause, label in CAUSES.items():
            if ids := getattr(withdrawn, cause):
                more = f" and {len(ids) - IDS_PRINTED:,} more" if len(ids) > IDS_PRINTED else ""
                lines.append(f"  {label}: {', '.join(map(repr, ids[:IDS_PRINTED]))}{more}")
    return lines


def warnings(status: Status) -> list[str]:
    found = streak_warning(status.refused_in_a_row)
    for latest in status.runs[:1]:
        if latest.verdict in ("refused", "failed"):
            ending = "failed" if latest.verdict == "failed" else "was refused"
            found.append(f"The latest run {ending}. {latest.headline}".strip())
    if status.refused_in_a_row and not found:
        found.append("The latest model was refused.")
    if not status.withdrawn:
        found.append("serving/takedowns.json is damaged, or was written by a newer release.")
    elif status.withdrawn.items and not status.withdrawn.in_force:
        found.append(
            "The takedowns are not in force yet. `topk block WORKDIR`, or the next run, finishes them."
        )
    if count := status.unreadable_records:
        found.append(f"Left out: {count} of the records in runs/, damaged or written by a newer release.")
    return found


def cells(run: RunRecord) -> dict[str, str]:
    """A row of the table, by heading."""
    estimate, earned = run.estimate, run.earned
    start = MISSING if run.warm_started is None else "warm" if run.warm_started else "cold"
    return {
        "Started (UTC)": moment(run.started),
        "Verdict": "rolled back" if run.rolled_back else run.verdict,
        "Version": str(run.version or MISSING),
        "Estimate": MISSING if not estimate else _interval(estimate) if estimate.supported else "?",
        "Earned": _interval(earned) + "*" * (not earned.attributed) if earned else MISSING,
        "Impressions": _count(run.impressions),
        "Servable": _count(run.servable_items),
        "Served": _count(earned.items_served if earned else None),
        "Discovered": _count(earned.items_discovered if earned else None),
        "Training": "update" if run.kind == "update" else start,
        "Time": duration(sum(run.seconds.values())) if run.seconds else MISSING,
    }


def remarks(run: RunRecord) -> list[str]:
    unfinished = "It is still running, or was cut off." * (run.verdict == "unfinished")
    return [text for text in (unfinished, run.headline, run.why, *(f"Drift: {d}" for d in run.drift)) if text]


def legend(runs: list[RunRecord]) -> list[str]:
    used = {cell[-1] for run in runs for cell in cells(run).values()}
    return [f"{mark} {meaning}" for mark, meaning in MARKS.items() if mark in used]


def moment(time: datetime) -> str:
    return f"{time.astimezone(timezone.utc):%Y-%m-%d %H:%M}"


def duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("hours", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{max(seconds, 0):.0f} s"


def _interval(found: Estimate) -> str:
    return f"{number(found.value)} ({number(found.low)} to {number(found.high)})"


def _count(count: int | None) -> str:
    return MISSING if count is None else f"{count:,}"
