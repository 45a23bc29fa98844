"""Dates written as text. They stay labels, but are put in the order of time."""

from __future__ import annotations

import calendar
import re
from datetime import datetime

from cpca.io.options import Options

_NAMES = ["january", "february", "march", "april", "may", "june", "july", "august", "september"]
_NAMES += ["october", "november", "december"]
_MONTHS = [name[:3] for name in _NAMES]
_TIME = re.compile(r"(?i),?[ T:](\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?(?:([ap])m)?( ?[a-z]{1,4})?$")
_WEEKDAY = re.compile(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_DATED = re.compile(r"(?i)date|datum|fecha|day|when")  # a column's name
_MONTH = rf"(?P<m>(?:{'|'.join(_MONTHS)})[a-z]*)\.?"
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?"
_YEAR = r"(?P<y>\d{4}|\d\d)"
_EITHER = r"(?P<d>\d\d?)[-/.] ?(?P<m>\d\d?)[-/.] ?" + _YEAR
_SWAPPED = r"(?P<m>\d\d?)[-/.] ?(?P<d>\d\d?)[-/.] ?" + _YEAR
_SHORT_ISO = r"(?P<y>\d\d)-(?P<m>\d\d)-(?P<d>\d\d)"
_ISO = re.compile(r"(19|20)\d\d-\d\d-\d\d([ T]([01]\d|2[0-3]):\d\d(:\d\d)?)?", re.ASCII)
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
    if len(labels) < 2 or name in options.text or not re.search(r"\d", "".join(labels[:2])):
        return None
    if _are_iso(labels):
        return sorted(labels)
    # With dots or hyphens and a short year, only padded numbers suggest a date: 1.2.10 is a plot.
    is_short = all(re.fullmatch(r"\d\d?[-.]\d\d?[-.]\d\d?", label) for label in labels)
    if is_short and min(map(len, labels)) < 8 and not _DATED.search(name):
        return None
    if is_short and options.dayfirst is None and _ordered(labels, _SHORT_ISO):
        others = filter(None, (_ordered(labels, pattern) for pattern in (_EITHER, _SWAPPED)))
        if any(order != sorted(labels) for order in others):
            options.warn(
                f"In the column {name!r}, {labels[0]!r} was left in the order of text, which is "
                f"right for a label or if the year is first: confirm that with text=[{name!r}]. "
                "Otherwise pass dayfirst=True or dayfirst=False."
            )
        return None
    by_day = _ordered(labels, _EITHER)
    by_month = _ordered(labels, _SWAPPED)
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
    _warn_of_failures(name, labels[:1000], options)
    return None


def may_be_date(label: str) -> bool:
    patterns = (_EITHER, _SWAPPED, _SHORT_ISO, *_CLEAR, *_YEARLESS)
    return any(map(str.isdigit, label)) and any(_moment(label, pattern) for pattern in patterns)


def is_named_for_dates(name: str) -> bool:
    return _DATED.search(name) is not None


def _are_iso(labels: list[str]) -> bool:
    """Real moments in one padded form, such as 2024-01-15 09:30, which sort as text."""
    if not all(map(_ISO.fullmatch, labels)) or len({(len(x), x[10:11]) for x in labels}) > 1:
        return False
    try:
        return all(map(datetime.fromisoformat, labels))
    except ValueError:
        return False


def _warn_of_failures(name: str, labels: list[str], options: Options) -> None:
    """Of a column that is mostly dates, or is named so, and yet stays in the order of text."""
    if not any(re.search(r"\d[-/. ]|[-/. ]\d", label) for label in labels[:3]):
        return
    failed = [[x for x in labels if not _moment(x, p)] for p in (_EITHER, _SWAPPED, *_CLEAR[1:])]
    fewest = min(failed, key=len)
    is_numbered = all(re.fullmatch(r"\d\d?[-/.]\d\d?", label) for label in labels)
    if 0 < len(fewest) <= len(labels) / 2 or (is_numbered and _DATED.search(name)):
        options.warn(
            f"In the column {name!r}, {fewest[0]!r} is not a whole date in the style of the "
            f"others, so their order is that of text. Mend it, or confirm with text=[{name!r}]."
        )


def _ordered(labels: list[str], pattern: str) -> list[str] | None:
    moments = {}
    for label in labels:
        if (moment := _moment(label, pattern)) is None:
            return None
        moments[label] = moment
    # Years of two digits start after their widest gap, so that 99 precedes 01, and 55 precedes 90.
    years = sorted({moment[0] for moment in moments.values()})
    gaps = {year: (year - years[k - 1]) % 100 for k, year in enumerate(years)}
    start = max(gaps, key=gaps.__getitem__) if years[-1] < 100 else None
    if start is not None:
        moments = {label: ((m[0] - start) % 100, *m[1:]) for label, m in moments.items()}
    return sorted(labels, key=lambda label: (moments[label], label))


def _moment(label: str, pattern: str) -> tuple[float, ...] | None:
    time = _TIME.search(label)
    match = re.fullmatch(
        pattern, _WEEKDAY.sub("", label[: time.start()] if time else label), re.IGNORECASE
    )
    if match is None:
        return None
    parts = {key: text for key, text in match.groupdict().items() if text}
    word = parts["m"].lower()
    year = int(parts.get("y", 2000))
    day = int(parts.get("d", 1))
    month = int(word) if word.isdigit() else _MONTHS.index(word[:3]) + 1
    if not (1 <= month <= 12 and 1 <= day <= calendar.monthrange(year or 2000, month)[1]):
        return None
    if not word.isdigit() and not _NAMES[month - 1].startswith(word):
        return None  # as in "marker 12"
    if time is None:
        return year, month, day
    hour = int(time[1]) % 12 + 12 * (time[4].lower() == "p") if time[4] else int(time[1])
    return year, month, day, hour, int(time[2]), float(time[3] or 0)
