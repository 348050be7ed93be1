"""A layout: how a vendor's columns, or a foreign JSON message, map to a tick. It is plain data."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from typing import Annotated, Any, Literal, cast
from zoneinfo import ZoneInfo

from msgspec import Meta

from streamcalc.model.calendar import SECOND_NS, Calendar, zone_named
from streamcalc.model.definitions import Frozen
from streamcalc.model.errors import FieldError
from streamcalc.model.fields import NonNegative, Positive, convert
from streamcalc.model.ticks import CONDS
from streamcalc.wire.layout_symbols import exchange_symbol
from streamcalc.wire.ticks import parse_time

LAYOUT_FORMAT = 1
SKIP = "skip"
TICK_FIELDS = ("symbol", "ts", "date", "time", "price", "size", "id", "cond", "last_sale")
BAR_FIELDS = ("dividend", "split", "adjusted")
SINCE_MIDNIGHT = {"seconds": SECOND_NS, "milliseconds": 1_000_000, "microseconds": 1000, "nanoseconds": 1}

TimeFormat = Literal["auto", "hhmmss", "seconds", "milliseconds", "microseconds", "nanoseconds", "close"]


class Rule(Frozen, frozen=True, kw_only=True):
    """A row whose `field` passes any of the tests gets `cond`. An empty field passes none."""

    field: str | tuple[str, ...]
    cond: str
    one_of: tuple[str | int, ...] = ()
    none_of: tuple[str | int, ...] = ()
    codes: tuple[str | int, ...] = ()  # the field is a list of codes, and holds one of these
    letters: str = ""  # each character of the field is a code
    bits: tuple[Annotated[int, Meta(ge=0, le=63)], ...] = ()  # the field is a hexadecimal set of flags

    @property
    def names(self) -> tuple[str, ...]:
        return (self.field,) if isinstance(self.field, str) else self.field

    def matches(self, text: str) -> bool:
        if not (text := text.strip()):
            return False
        if _plain(text) in map(_plain, self.one_of) or any(letter in text for letter in self.letters):
            return True
        if self.none_of and _plain(text) not in map(_plain, self.none_of):
            return True
        if self.codes and {*map(_plain, re.findall(r"[^\s,;|\[\]'\"]+", text))} & {*map(_plain, self.codes)}:
            return True
        flags = int(text, 16) if self.bits and re.fullmatch("[0-9A-Fa-f]{1,16}", text) else 0
        return any(flags >> bit & 1 for bit in self.bits)


def _plain(code: str | int) -> str:
    """A spreadsheet turns 08 into 8, and pandas turns it into 8.0."""
    text = str(code).lower()
    whole = text.removesuffix(".0")
    return whole.lstrip("0") or "0" if whole.isdigit() else text


class Layout(Frozen, frozen=True, kw_only=True):
    """The keys of a layout file. Where a field has several names, the first that is found is used."""

    format: int
    name: str = ""
    description: str = ""
    header: tuple[str, ...] = ()  # names for the columns of a file that has no header row
    detect: tuple[str, ...] = ()  # a file with all of these columns is in this layout
    file_name: str = ""  # a pattern whose groups `symbol` and `date` stand in for missing columns
    fields: dict[str, str | tuple[str, ...]] = {}  # noqa: RUF012
    time_format: TimeFormat = "auto"
    timezone: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    price_scale: Positive = 1.0  # prices are divided by this
    scaled_above: NonNegative = 0.0  # but only those above this, where a vendor offers both forms
    keep_symbols: bool = False
    cond: str = "regular"  # of a row that no rule matches and that has none of its own
    rule: tuple[Rule, ...] = ()  # the first that matches decides

    def names_for(self, field: str) -> tuple[str, ...]:
        names = self.fields.get(field, ())
        return (names,) if isinstance(names, str) else names

    def translate(self, message: Mapping[str, Any]) -> dict[str, Any]:
        """The tick in a foreign JSON object, for `TickDecoder`. Raises FieldError."""
        cond = self.cond_of(message)
        if cond == SKIP:
            raise FieldError("", "the record is no trade, by the layout's rules")
        tick = {field: self.find(message, field) for field in TICK_FIELDS}
        tick["cond"] = cond or tick["cond"] or self.cond
        if isinstance(symbol := tick["symbol"], str) and not self.keep_symbols:
            tick["symbol"] = exchange_symbol(symbol.strip()[:64]) or symbol
        tick["ts"] = self._time(tick.pop("date"), tick.pop("time"), tick["ts"])
        if self.price_scale != 1:
            for field in ("price", "last_sale"):
                tick[field] = self._unscaled(tick[field])
        return tick

    def cond_of(self, message: Mapping[str, Any]) -> str | None:
        return next((r.cond for r in self.rule if r.matches(_text(_first(message, r.names)))), None)

    def find(self, message: Mapping[str, Any], field: str) -> Any:
        return _first(message, self.names_for(field) if self.fields else (field,))

    def _time(self, day: Any, clock: Any, stamp: Any) -> Any:
        if stamp is None and day is not None and clock is not None:
            day = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", _text(day))
            stamp = f"{day}T{self._clock(_text(clock))}"
        if self.timezone and isinstance(stamp, str):
            return parse_time(stamp, cast(Calendar, _Zone(zone_named(self.timezone))))
        return stamp

    def _clock(self, text: str) -> str:
        if not re.fullmatch(r"[0-9]{1,18}(\.[0-9]{1,9})?", text):
            return text
        if self.time_format == "hhmmss":
            text = text.zfill(max(6, -(-len(text) // 3) * 3))
            return f"{text[:2]}:{text[2:4]}:{text[4:6]}.{text[6:] or 0}"
        if unit := SINCE_MIDNIGHT.get(self.time_format):
            seconds, fraction = divmod(int(Decimal(text) * unit), SECOND_NS)
            return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}.{fraction:09}"
        return text

    def _unscaled(self, value: Any) -> Any:
        try:
            number = float(Decimal(_text(value)))
        except (InvalidOperation, ValueError):
            return value  # the tick's own check will name it
        return number / self.price_scale if number > self.scaled_above else value


@dataclass(frozen=True, slots=True)
class _Zone:
    """All that `parse_time` needs of a calendar."""

    zone: ZoneInfo


def _first(message: Mapping[str, Any], paths: tuple[str, ...]) -> Any:
    return next((value for path in paths if (value := _at(message, path)) not in (None, "")), None)


def _at(message: Mapping[str, Any], path: str) -> Any:
    """A value by its key, or by the keys that lead to it with dots between."""
    if path in message:
        return message[path]
    value: Any = message
    for key in path.split("."):
        value = value.get(key) if isinstance(value, dict) else None
    return value


def _text(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(map(str, value))
    return "" if value is None else str(value)


def parse_layout(fields: Mapping[str, Any]) -> Layout:
    """A layout from the keys of its TOML or JSON form (`msgspec.to_builtins`). Raises FieldError."""
    if isinstance(number := fields.get("format"), int) and number > LAYOUT_FORMAT:
        raise FieldError(
            "format", f"{number} is newer than this streamcalc reads ({LAYOUT_FORMAT}); upgrade it"
        )
    layout = convert(fields, Layout)
    for field in layout.fields.keys() - {*TICK_FIELDS, *BAR_FIELDS}:
        raise FieldError(f"fields.{field}", f"is not a tick's field; use one of {', '.join(TICK_FIELDS)}")
    if layout.fields and not layout.names_for("price"):
        raise FieldError("fields.price", "is missing; name the column that holds the price")
    for cond in (layout.cond, *(rule.cond for rule in layout.rule)):
        if cond not in CONDS and cond != SKIP:
            raise FieldError("cond", f"{cond!r} is not known; use one of {', '.join(CONDS)} or {SKIP}")
    for rule in layout.rule:
        if not rule.names or not (rule.one_of or rule.none_of or rule.codes or rule.letters or rule.bits):
            raise FieldError(
                "rule", f"on {rule.field!r} has no test; add one_of, none_of, codes, letters or bits"
            )
    try:
        re.compile(layout.file_name)
    except re.error as error:
        raise FieldError("file_name", f"is not a regular expression ({error}); correct it") from None
    if layout.timezone:
        zone_named(layout.timezone)
    return layout
