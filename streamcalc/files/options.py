"""What a user can say about a file that the file does not say itself."""

import codecs
import datetime as dt
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from streamcalc.model.calendar import zone_named
from streamcalc.model.errors import FieldError

DateOrder = Literal["dmy", "mdy", "ymd"]


@dataclass(frozen=True, slots=True, kw_only=True)
class ReadOptions:
    """Each option is the command-line option of the same name. Ordinary files need none."""

    layout: str | Path | None = None  # a built-in layout's name, or a layout file
    date_order: DateOrder | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None  # for files with no byte-order mark
    timezone: str | None = None  # of times with no offset; the exchange's by default
    symbol: str | None = None  # for a file with no symbol column
    date: dt.date | None = None  # for a file that has times of day only
    sheet: str | None = None
    keep_symbols: bool = False  # take symbols as written, even in a vendor's style

    def __post_init__(self) -> None:
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise FieldError("--date-order", f"{self.date_order!r} is not known; use dmy, mdy or ymd")
        if self.decimal not in (None, "point", "comma"):
            raise FieldError("--decimal", f"{self.decimal!r} is not known; use point or comma")
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except (LookupError, ValueError):
            raise FieldError("--encoding", f"{self.encoding!r} is not known; try cp1252 or utf-8") from None
        if self.timezone:
            zone_named(self.timezone, "--timezone")
