"""Turns a crontab schedule into Kubeflow's, whose first field is the second."""

import re

from ...common.errors import InputError

_SHORTHAND = re.compile(r"@(yearly|annually|monthly|weekly|daily|midnight|hourly|every (\d+[hms])+)")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_DAYS = ["sun", "mon", "tue", "wed", "thu", "fri", "sat"]
_FIELDS: list[tuple[str, int, int, list[str]]] = [
    ("second", 0, 59, []),
    ("minute", 0, 59, []),
    ("hour", 0, 23, []),
    ("day of the month", 1, 31, []),
    ("month", 1, 12, _MONTHS),
    ("day of the week", 0, 6, _DAYS),
]
_RANGE = re.compile(r"(?:[*?]|(\w+)(?:-(\w+))?)(?:/0*[1-9]\d*)?", re.ASCII)


def kubeflow_cron(schedule: str) -> str:
    fields = schedule.split()
    if _SHORTHAND.fullmatch(" ".join(fields)):
        return " ".join(fields)
    if len(fields) == 5:
        # Kubeflow accepts five fields too, and would run "0 * * * *" every minute.
        fields.insert(0, "0")
    if len(fields) != 6:
        raise InputError(f"--cron cannot be {schedule!r}. Give five fields in quotes, such as '0 * * * *'.")
    for text, (name, low, high, words) in zip(fields, _FIELDS, strict=True):
        if not all(_is_range(part, low, high, words) for part in text.lower().split(",")):
            raise InputError(f"--cron cannot have {text!r} as its {name}, which runs from {low} to {high}.")
    return " ".join(fields)


def _is_range(text: str, low: int, high: int, words: list[str]) -> bool:
    match = _RANGE.fullmatch(text)
    if not match:
        return False
    ends = [
        int(end) if end.isdigit() else low + words.index(end) if end in words else -1
        for end in filter(None, match.groups())
    ]
    return ends == sorted(ends) and all(low <= end <= high for end in ends)
