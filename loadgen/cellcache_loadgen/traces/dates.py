"""The part of a written time that is not the clock: the date, AM or PM, and the zone."""

import re
import unicodedata
from dataclasses import dataclass
from datetime import date
from typing import Literal

DAY = 86_400
Order = Literal["dmy", "mdy", "ymd"]
ORDERS: tuple[Order, ...] = ("dmy", "mdy", "ymd")

_MONTHS = (  # beginnings in English, German, French, Spanish, Italian, Portuguese and Dutch
    "jan ene gen|feb fev|mar mrz mrt maa maer|apr avr abr|may mai mag mei|jun juin giu|jul juil lug"
    "|aug aou ago|sep set|oct okt ott out|nov|dec dez dic"
)
_MONTH_OF = {start: n for n, starts in enumerate(_MONTHS.split("|"), 1) for start in starts.split()}
_FILLERS = re.compile(
    r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|t|at|of|de|um|uhr|a|le|mo|di|mi|do|fr|sa|so"
)
_ZONES = {
    "z": 0, "ut": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1,
    "mesz": 2, "eet": 2, "eest": 3, "msk": 3, "sgt": 8, "hkt": 8, "jst": 9, "kst": 9, "aest": 10, "aedt": 11,
    "nzst": 12, "nzdt": 13, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8,
    "pdt": -7,
}  # fmt: skip
_AFTER_CLOCK = re.compile(
    r"\s*(?:(?P<half>[ap])\.?\s?m\b\.?)?\s*(?:(?P<zone>" + "|".join(_ZONES) + r")(?![a-z]))?"
    r"\s*(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?\b(?:\s*[a-z]{3,4}$)?)?\s*(?:\(.*\)|\[.*\])?"
)


@dataclass(frozen=True)
class Day:
    """What a time says besides its clock."""

    starts: dict[Order, int]
    """Seconds from 1970 to the day's start, for each order of day, month and year that gives a real date."""
    half: str = ""
    """`a` or `p` on a twelve-hour clock."""


def read_day(before: str, after: str) -> Day | None:
    """Read the texts on both sides of a clock, in lower case. A time with no zone is UTC."""
    match = _AFTER_CLOCK.match(after)
    assert match is not None  # every part is optional
    offset = _ZONES.get(match["zone"], 0) * 3600
    if match["sign"]:
        offset = int(match["sign"] + "1") * (int(match["hours"]) * 3600 + int(match["minutes"] or 0) * 60)
    dates = _dates(f"{before} {after[match.end() :]}")
    starts = {order: (day - date(1970, 1, 1)).days * DAY - offset for order, day in dates.items()}
    return Day(starts, match["half"] or "") if starts else None


def _dates(text: str) -> dict[Order, date]:
    if not text.strip():
        return dict.fromkeys(ORDERS, date(1970, 1, 1))
    text = re.sub(r"\b(\d{4})(\d\d)(\d\d)(?!\d)", r"\1-\2-\3", text)
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", text))
    numbers = re.findall(r"[0-9]+", text)
    words = [word for word in re.findall(r"[a-z]+", text) if not _FILLERS.fullmatch(word)]
    months = [_MONTH_OF.get(word[:4]) or _MONTH_OF.get(word[:3]) for word in words]
    if len(numbers) == 2 and months and (month := months[-1]):
        day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
        return _certain(_date(year, str(month), day))
    if len(numbers) != 3 or words:
        return {}
    first, second, third = numbers
    if len(first) == 4:
        return _certain(_date(first, second, third))
    readings: dict[Order, date | None] = {
        "dmy": _date(third, second, first),
        "mdy": _date(third, first, second),
    }
    if "." in text and readings["dmy"]:  # dotted dates begin with the day wherever they are in use
        return {"dmy": readings["dmy"]}
    if len(first) == len(third) == 2:
        readings["ymd"] = _date(first, second, third)
    return {order: day for order, day in readings.items() if day}


def _certain(day: date | None) -> dict[Order, date]:
    return dict.fromkeys(ORDERS, day) if day else {}


def _date(year: str, month: str, day: str) -> date | None:
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return None
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000  # POSIX's rule
    try:
        return date(century + int(year), int(month), int(day))
    except ValueError:
        return None
