"""Dates written as text. They stay labels, but are put in the order of time."""

from __future__ import annotations

import calendar
import re
from datetime import datetime

from cpca.io.options import Options

_NAMES = ["january", "february", "march", "april", "may", "june", "july", "august", "september"]
_NAMES += ["october", "november", "december"]
_MONTHS = [name[:3] for name in _NAMES]
_TIME = re.compile(r"(?i),?[ T](\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?(?:([ap])m)?$")
_MONTH = rf"(?P<m>(?:{'|'.join(_MONTHS)})[a-z]*)\.?"
_DAY, _YEAR = r"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?", r"(?P<y>\d{4}|\d\d)"
# With dots or hyphens and a short year, only padded numbers are a date: 1.2.10 is a plot's label.
_EITHER = r"(?=.*(/|\d{4})|\d\d.\d\d.)(?P<d>\d\d?)[-/.] ?(?P<m>\d\d?)[-/.] ?" + _YEAR
_SWAPPED = _EITHER.replace("<d>", "<_>").replace("<m>", "<d>").replace("<_>", "<m>")
_CLEAR = (
    r"(?P<y>(19|20)\d\d)[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)",
    r"(?P<y>(19|20)\d\d)[-/](?P<m>\d\d?)",
    r"(?P<m>\d\d?)[-/](?P<y>(19|20)\d\d)",
    rf"{_DAY}[-/ ]?{_MONTH}[-/ ,]*{_YEAR}",
    rf"{_MONTH}[-/ ]{_DAY}[-/ ,]+{_YEAR}",
    rf"{_MONTH}[-/ ,]*{_YEAR}",
    rf"(?P<y>\d{{4}})[-/ ]{_MONTH}(?:[-/ ]{_DAY})?",
)
_YEARLESS = (rf"{_DAY}[-/ ]{_MONTH}", rf"{_MONTH}[-/ ]{_DAY}")


def in_time_order(name: str, labels: list[str], options: Options) -> list[str] | None:
    """The distinct labels in order, if all are dates."""
    if len(labels) < 2 or not re.search(r"\d", labels[0]):
        return None
    by_day, by_month = _ordered(labels, _EITHER), _ordered(labels, _SWAPPED)
    if by_day and by_month and by_day != by_month:
        dayfirst = options.dayfirst
        if dayfirst is None:
            dayfirst = options.sep == ";" or "/" not in labels[0]
            cell = next(a for a, b in zip(by_day, by_month, strict=True) if a != b)
            options.warn(
                f"In the column {name!r}, the order of dates such as {cell!r} depends on whether "
                f"the day or the month is first. The {'day' if dayfirst else 'month'} was taken "
                "to be. Say which: dayfirst=True or dayfirst=False."
            )
        return by_day if dayfirst else by_month
    if by_day or by_month:
        return by_day or by_month
    for pattern in (*_CLEAR, *_YEARLESS):
        if order := _ordered(labels, pattern):
            if pattern in _YEARLESS:
                options.warn(
                    f"In the column {name!r}, dates such as {labels[0]!r} have no year, and were "
                    f"ordered as within one. If they span New Year, add the year."
                )
            return order
    if all(re.fullmatch(_EITHER, _TIME.sub("", label)) for label in labels):
        odd = [label for label in labels if _moment(label, _EITHER) is None]
        other = [label for label in labels if _moment(label, _SWAPPED) is None]
        if len(set(odd) & set(other)) < len(labels) / 2:
            options.warn(
                f"In the column {name!r}, {odd[0]!r} is no date with the day first, and "
                f"{other[0]!r} none with the month first. So its order is alphabetical: mend it."
            )
    return None


def _ordered(labels: list[str], pattern: str) -> list[str] | None:
    moments = {}
    for label in labels:
        if (moment := _moment(label, pattern)) is None:
            return None
        moments[label] = moment
    return sorted(labels, key=lambda label: (moments[label], label))


def _moment(label: str, pattern: str) -> tuple[float, ...] | None:
    time = _TIME.search(label)
    found = re.fullmatch(pattern, label[: time.start()] if time else label, re.IGNORECASE)
    if found is None:
        return None
    parts = {key: text for key, text in found.groupdict().items() if text}
    word, year, day = parts["m"].lower(), int(parts.get("y", 2000)), int(parts.get("d", 1))
    month = int(word) if word.isdigit() else _MONTHS.index(word[:3]) + 1
    if year < 100:
        year = datetime.strptime(f"{year:02}", "%y").year
    if not (1 <= month <= 12 and 1 <= day <= calendar.monthrange(year, month)[1]):
        return None
    if not word.isdigit() and not _NAMES[month - 1].startswith(word):
        return None  # as in "marker 12"
    if time is None:
        return year, month, day
    hour = int(time[1]) % 12 + 12 * (time[4].lower() == "p") if time[4] else int(time[1])
    return year, month, day, hour, int(time[2]), float(time[3] or 0)
