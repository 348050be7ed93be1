"""Dates as people and spreadsheets write them. One order of day, month and year holds for a whole file."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import date, timedelta
from functools import lru_cache

import pyarrow as pa
import pyarrow.compute as pc

from streamcalc.files.cells import Array, Cells, by_value
from streamcalc.files.source import refusal

ORDERS = ("dmy", "mdy", "ymd")
# A date and, perhaps, the time of day that follows it.
DATE_AND_CLOCK = r"^(?P<date>.*?)(?:(?:[Tt_-]|,?\s+(?:at\s+)?)(?P<clock>\d\d?:\d\d.*))?$"
DATE_IN_NAME = re.compile(r"(?<!\d)(?:19|20)\d\d([-_.]?)\d\d\1\d\d(?!\d)")

_MONTH_NAMES = (
    "january janvier, february fevrier, march mars, april avril, may mai, june juin, july juillet, "
    "august aout, september septembre, october octobre, november novembre, december decembre"
)
_MONTHS = [(name, n) for n, names in enumerate(_MONTH_NAMES.split(","), 1) for name in names.split()]
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_SERIAL_EPOCH = date(1899, 12, 30)
_SERIALS = range(25569, 73051)  # a spreadsheet's numbers for 1970 to 2099


@lru_cache(maxsize=1 << 14)
def readings(text: str) -> dict[str, date]:
    """The date that the text means under each order that can explain it."""
    text = unicodedata.normalize("NFKD", text[:80]).encode("ascii", "ignore").decode().lower().strip("' ")
    if re.fullmatch(r"\d{5}(\.0+)?", text) and int(text[:5]) in _SERIALS:
        return dict.fromkeys(ORDERS, _SERIAL_EPOCH + timedelta(int(text[:5])))
    text = re.sub(r"(?<=\d)(st|nd|rd|th|er)\b", "", _WEEKDAY.sub("", text))
    if re.fullmatch(r"(19|2[01])\d{6}(\.0)?", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:8]}"
    parts = re.findall(r"\d+|[a-z]+", text)
    if len(parts) != 3 or not re.fullmatch(r"[a-z\d][a-z\d\s,./-]*", text):
        return {}
    if named := [position for position, part in enumerate(parts) if part.isalpha()]:
        word = parts[named[0]]
        months = {number for name, number in _MONTHS if len(word) > 2 and name.startswith(word)}
        if len(named) > 1 or len(months) != 1 or named == [2]:
            return {}
        parts[named[0]] = str(months.pop())
        only = "mdy" if named == [0] else "ymd" if len(parts[0]) == 4 else "dmy"
    elif len(parts[0]) == 4:
        only = "ymd"
    else:
        return {order: day for order in ORDERS if (day := _in_order(parts, order))}
    day = _in_order(parts, only)
    return dict.fromkeys(ORDERS, day) if day else {}


def _in_order(parts: Sequence[str], order: str) -> date | None:
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if len(year) in (2, 4) and len(month) <= 2 and len(day) <= 2:
        century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
        with suppress(ValueError):
            return date(century + int(year), int(month), int(day))
    return None


def doubt_about(text: str, options: dict[str, date]) -> str:
    days = " or ".join(sorted({str(day) for day in options.values()}))
    flags = " or ".join(f"--date-order {order}" for order in options)
    return f"{text!r} could be {days}, and nothing in the file says which; give {flags}"


def date_parts(values: Array) -> Array:
    return pc.extract_regex(pc.utf8_trim_whitespace(values), DATE_AND_CLOCK).field("date")


class DateReader:
    """Reads a file's dates. When one could be read two ways, the file's other dates decide."""

    def __init__(
        self, source: str, names: Sequence[str], order: str | None, scan: Callable[[], Iterator[Cells]]
    ) -> None:
        self._source, self._names, self._scan = source, names, scan
        self._orders: set[str] | None = {order} if order else None

    def read(
        self, values: Array, name: str, cells: Cells, blanks: frozenset[str]
    ) -> tuple[Array, dict[int, str]]:
        """`values` is the text of dates with no time of day."""

        def read_one(text: str) -> date | None:
            if text.lower() in blanks:
                return None
            options = readings(text)
            if not options:
                raise ValueError(f"{text!r:.40} is not a date; write it as YYYY-MM-DD")
            if len(options) < len(ORDERS) or len(set(options.values())) > 1:
                orders = self._orders = self._orders or self._settle()
                options = {order: day for order, day in options.items() if order in orders}
            if not options:
                raise ValueError(f"{text!r} does not fit the file's date order; write it as YYYY-MM-DD")
            if len(set(options.values())) > 1:
                line = cells.lines[pc.index(values, text).as_py()]
                raise refusal(f"{self._source}:{line}", doubt_about(text, options), name)
            return next(iter(options.values()))

        return by_value(values, read_one, pa.date32())

    def _settle(self) -> set[str]:
        """The orders that explain every date, or all of them if the dates contradict one another."""
        orders = set(ORDERS)
        for cells in self._scan():
            for name in self._names:
                values = cells.columns[name]
                if values.type == pa.string():
                    for text in date_parts(values).drop_null().unique().to_pylist():
                        orders &= set(readings(text) or ORDERS)
            if len(orders) < 2:
                break
        return orders or set(ORDERS)
