"""Dates as files spell them, and the seconds between them in a time system."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.errors import SpecError

EXAMPLE = "2030-01-31T12:00:00"
DAY = 86400
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = rf"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}"
_JOINT = r"(?:[-/]|[.,]? {1,3})"
_DAYS = [
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    r"(?P<year>\d{4})[-/:](?P<of_year>\d{3})",
    r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})",
    r"(?P<one>\d\d?)[-/](?P<other>\d\d?)[-/](?P<year>\d{4})",
    rf"(?P<day>\d\d?){_JOINT}(?P<name>{_NAME}){_JOINT}(?P<year>\d{{4}})",
    rf"(?P<name>{_NAME}){_JOINT}(?P<day>\d\d?){_JOINT}(?P<year>\d{{4}})",
    rf"(?P<year>\d{{4}}){_JOINT}(?P<name>{_NAME}){_JOINT}(?P<day>\d\d?)",
]
_ANY_DAY = re.sub(r"\?P<\w+>", "?:", "|".join(_DAYS))
_BEFORE_THE_CLOCK = r"(?:[T/:_-]|,?\s{1,3})"
_DATE = re.compile(
    rf"({_ANY_DAY})(?:{_BEFORE_THE_CLOCK}(\d\d?):(\d\d)(?::(\d\d?(?:[.,]\d*)?))?)?"
    r"\s?(?:([AP])M)?\s?(?:Z|UTCG?|GMT)?\s?(?:([-+])(\d\d):?(\d\d)?)?",
    re.IGNORECASE,
)
_WITHOUT_MARKS = re.compile(r"(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(?=\d\d)", re.IGNORECASE)
IN_A_LINE = re.compile(
    rf"(?<![\w.\"])(?:{_ANY_DAY}){_BEFORE_THE_CLOCK}\d\d?:\d\d(?::\d\d?(?:\.\d*)?)?"
    r"(?: ?[AP]M\b)?(?: ?(?:Z|UTCG?|GMT)\b)?(?:[-+]\d\d:\d\d)?",
    re.IGNORECASE,
)
"""A date with its time of day, which may hold spaces and yet is one cell."""
_BEHIND_TAI = {"TAI": 0.0, "GPS": 19.0, "TT": -32.184, "TDT": -32.184, "TDB": -32.184}


class Date(NamedTuple):
    """`day` is as `date.toordinal` counts. In a leap second, `seconds` is past the day's end."""

    day: int
    seconds: float
    is_leap_second: bool = False

    def later(self, seconds: float) -> dt.datetime | None:
        """None beyond the calendar."""
        try:
            midnight = dt.datetime.fromordinal(self.day)
            return midnight + dt.timedelta(seconds=round(self.seconds + seconds, 3))
        except (ValueError, OverflowError):
            return None


def date_in(text: str) -> Date | None:
    """None if the text does not look like a date. Raises SpecError if it does, and is none."""
    text = text.strip()
    found = _DATE.fullmatch(text) or _DATE.fullmatch(_WITHOUT_MARKS.sub(r"\1-\2-\3T\4:\5:", text))
    if not found:
        return None
    day, hour, minute, second, half, sign, zone_hours, zone_minutes = found.groups()
    hours, minutes = int(hour or 0), int(minute or 0)
    seconds = float(second.replace(",", ".")) if second else 0.0
    latest_hour = 12 if half else 23
    is_midnight = (hours, minutes, seconds) == (24, 0, 0) and not half
    if (hours > latest_hour and not is_midnight) or minutes > 59 or seconds >= 61:
        raise SpecError(f'"{text[:40]}" is no time of day. Correct it.')
    if half:
        hours = hours % 12 + (12 if half in "Pp" else 0)
    number, clock = _day_number(day), 3600 * hours + 60 * minutes + seconds
    if sign:
        clock -= 3600 * int(sign + zone_hours) + 60 * int(sign + (zone_minutes or "0"))
    is_leap_second = seconds >= 60 and clock >= DAY and _may_end_in_a_leap_second(number)
    if seconds > 60 and not is_leap_second:  # exactly 60 is 59.9996, rounded
        raise SpecError(
            f'"{text[:40]}" is a leap second, and those end June or December in UTC. Correct it.'
        )
    return Date(number, clock, is_leap_second)


def required_date(text: str) -> Date:
    if found := date_in(text):
        return found
    raise SpecError(f'"{text[:40]}" is no epoch. Write it as {EXAMPLE}.')


@lru_cache(maxsize=64)
def _day_number(text: str) -> int:
    matches = (re.fullmatch(each, text, re.IGNORECASE) for each in _DAYS)
    parts = next(filter(None, matches)).groupdict()
    name = parts.pop("name", "")[:3].lower()
    numbers = {key: int(value) for key, value in parts.items()}
    if name:
        numbers["month"] = _MONTHS.index(name) + 1
    if "one" in numbers:
        numbers["month"], numbers["day"] = sorted([numbers["one"], numbers["other"]])
        if numbers["month"] < numbers["day"] <= 12:
            raise SpecError(
                f'in "{text}" either number may be the month. Write dates as in {EXAMPLE}.'
            )
    year = numbers["year"]
    if year == 0 and not numbers.get("month"):  # a time that has elapsed, as CCSDS writes it
        return numbers.get("of_year", numbers.get("day", 0))
    try:
        if "of_year" not in numbers:
            return dt.date(year, numbers["month"], numbers["day"]).toordinal()
        number = dt.date(year, 1, 1).toordinal() + numbers["of_year"] - 1
        if dt.date.fromordinal(number).year == year:
            return number
    except ValueError:
        pass
    raise SpecError(f'"{text}" is no date. Correct it.')


def _may_end_in_a_leap_second(day: int) -> bool:
    date = dt.date.fromordinal(max(day, 1))
    return (date.month, date.day) in ((6, 30), (12, 31))


def seconds_after(origin: Date, dates: Sequence[Date] | Array, system: str) -> Array:
    """In UTC, with the leap seconds that are published and any that a date is in."""
    days, seconds, in_leap = np.array(dates, dtype=float).reshape(-1, 3).T
    elapsed = DAY * (days - origin.day) + (seconds - origin.seconds)
    if system != "UTC" or not (days != origin.day).any():
        return elapsed
    long_days = np.union1d(_days_with_a_leap_second(), days[in_leap > 0])
    return elapsed + np.searchsorted(long_days, days) - np.searchsorted(long_days, origin.day)


def as_utc(date: Date, system: str) -> Date | None:
    """None for a time system that has no calendar."""
    if date.day < dt.date(1972, 1, 1).toordinal():
        return None
    if system in ("UTC", "UT1"):
        return date
    if system not in _BEHIND_TAI:
        return None
    # TAI was 10 s ahead of UTC when leap seconds began.
    ahead = 10 + int(np.searchsorted(_days_with_a_leap_second(), date.day))
    return Date(date.day, date.seconds + _BEHIND_TAI[system] - ahead)


def _days_with_a_leap_second() -> Array:
    import erfa

    changes = [dt.date(year, month, 1) for year, month, _ in erfa.leap_seconds.get().tolist()]
    return np.array([each.toordinal() - 1 for each in changes if each > dt.date(1972, 1, 1)])
