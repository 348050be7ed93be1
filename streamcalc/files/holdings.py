"""Holdings and constituent files: which securities, how much of each, and on what day."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

from streamcalc.files.bars import read_bars
from streamcalc.files.columns import Header, title_key
from streamcalc.files.dates import DATE_IN_NAME, doubt_about, readings
from streamcalc.files.delimited import commonest_separator, head_lines, split_line
from streamcalc.files.options import ReadOptions
from streamcalc.files.source import refusal, single_source, sources
from streamcalc.files.symbols import SymbolResolver
from streamcalc.files.table import Column, TableReader, read_table
from streamcalc.model.errors import InputError, Problem

_SHARES = ("shares held", "quantity", "number of shares", "share quantity", "units", "position", "actions")
_WEIGHT = (
    *("index weight", "weights", "weighting", "portfolio weight", "allocation", "ponderation", "poids"),
    *("of net assets", "of fund", "of funds", "of portfolio", "of market value"),
)
_VALUE = ("index market cap", "market cap", "market capitalization", "cur mkt cap", "valeur marchande")
COLUMNS = (
    Column("symbol", required=True),
    Column(
        "name",
        aliases=("company", "company name", "security name", "constituent name", "holding name", "nom"),
    ),
    Column("gics", aliases=("gics code", "gics sector", "sector", "sector name", "secteur")),
    Column("asset_class", aliases=("security type", "asset type", "categorie d'actif")),
    Column("index_shares", "number"),
    Column("shares", "number", _SHARES),
    Column("shares_outstanding", "number", ("outstanding shares", "eqy sh out")),
    Column("iwf", "fraction", ("float factor",)),
    Column("awf", "fraction"),
    Column("weight", "fraction", _WEIGHT),
    Column("market_value", "number", _VALUE),
    Column("close", "number", ("market price", "prix", "cours")),
    Column("currency", aliases=("currency code", "local currency", "devise")),
    Column("market_currency"),
    Column("as_of", "date", ("as of date", "effective date", "holdings date", "date")),
    Column("index_code", aliases=("index", "index id")),
)
_PRICES = (
    Column("symbol", required=True),
    Column("close", "number", required=True),
    Column("date", "date", ("ts", "timestamp", "datetime", "as of")),
)
_NOT_EQUITY = re.compile(
    r"(?i)\b(cash|futures?|derivatives?|money market|fx|forwards?|swaps?|options?|bonds?|fixed income|"
    r"collateral|margins?|currency|liquidit[eé]s|especes|espèces)\b"
)
_MONEY = re.compile(r"(?i)[-$_ ]*(cad|usd|cash|n/a|)([-_ ]?(cad|usd|cash))?[-$_ ]*")
_AS_OF = re.compile(
    r"(?i)(?:\bas[ _-](?:of|at)\b|\bau\b|^(?:effective |holdings )?date\b)(?: date)?:?\s*(.*)"
)


@dataclass(slots=True)
class Holdings:
    """`rows` has each equity's `file:line` and cells. `titles` are the columns that were understood."""

    name: str
    rows: list[tuple[str, dict[str, Any]]]
    titles: dict[str, str]
    header_line: int
    left_out: list[str] = field(default_factory=list)
    dates: dict[str, date] = field(default_factory=dict)  # the as-of date, under each order that explains it
    date_text: str = ""
    date_origin: str = ""

    def as_of(self, order: str | None) -> date | None:
        days = {day for key, day in self.dates.items() if order in (None, key)}
        if len(days) > 1:
            raise refusal(self.name, f"{doubt_about(self.date_text, self.dates)}, or --as-of", "as of")
        return days.pop() if days else None


def read_holdings(path: Path, options: ReadOptions, index: str = "") -> Holdings:
    """`index` chooses among the indices of a file that lists several."""
    try:
        table = read_table(path, COLUMNS, options)
    except InputError:
        if across := _read_across(path, options):
            return across
        raise
    header = table.header
    titles = {name: header.title(name) for name in header.positions}
    holdings = Holdings(table.name, [], titles, header.line)
    problems = [problem for problem in table.problems if problem.field != "symbol"]
    rows = _of_one_index(list(table.rows()), index, table.name)
    # A row with no symbol is only a problem if it could be a stock.
    nameless = {problem.source for problem in table.problems if problem.field == "symbol"}
    if nameless:
        relaxed = read_table(path, [Column("symbol"), *COLUMNS[1:]], options)
        rows += [(source, row) for source, row in relaxed.rows() if source in nameless]
    for source, row in rows:
        if why := _why_left_out(row):
            holdings.left_out.append(f"{row.get('symbol') or row.get('name') or source} ({why})")
        elif not row.get("symbol", "").strip("-"):
            problems.append(Problem(source, "symbol", "is empty; fill it in, or remove the row"))
        else:
            holdings.rows.append((source, row))
    if problems:
        raise InputError(problems)
    _find_date(holdings, header)
    return holdings


def _of_one_index(
    rows: list[tuple[str, dict[str, Any]]], index: str, name: str
) -> list[tuple[str, dict[str, Any]]]:
    codes = list(dict.fromkeys(row["index_code"] for _, row in rows if "index_code" in row))
    # Spreadsheets and pandas call their row numbers "index".
    if len(codes) < 2 or len(codes) == len(rows):
        return rows
    if index not in codes:
        raise refusal(name, f"lists the indices {', '.join(codes):.200}; choose one with --code")
    return [(source, row) for source, row in rows if row.get("index_code") == index]


def _why_left_out(row: dict[str, Any]) -> str:
    if _NOT_EQUITY.search(kind := row.get("asset_class") or row.get("gics", "")):
        return str(kind).lower()
    symbol, name = row.get("symbol", ""), row.get("name", "")
    if _MONEY.fullmatch(symbol) and "asset_class" not in row:
        if _NOT_EQUITY.search(name) or re.search(r"(?i)dollar|other|liabilit", name) or (symbol and not name):
            return "cash"
    elif re.search(r"(?i)\b(fut|futures?|index [a-z]{3} ?\d\d)$", name):
        return "futures"
    if row.get("close") == 0:
        return "zero price"
    sizes = [row[key] for key in ("index_shares", "shares", "weight", "market_value") if key in row]
    return "none held" if sizes and sizes[0] == 0 else ""


def _find_date(holdings: Holdings, header: Header) -> None:
    days = {row["as_of"] for _, row in holdings.rows if "as_of" in row}
    if len(days) > 1:
        message = f"has rows of {len(days)} dates, from {min(days)} to {max(days)}; keep those of one day"
        raise refusal(holdings.name, message, holdings.titles["as_of"])
    in_name = DATE_IN_NAME.search(Path(holdings.name).name)
    candidates = [
        *((str(day), f"the column {holdings.titles['as_of']}") for day in days),
        *((text, "the title") for text in _title_dates(header)),
        *([(in_name[0].replace("_", "-"), "the file's name")] if in_name else []),
    ]
    for text, origin in candidates:
        found = readings(text)
        # A later candidate may settle an earlier one that can be read two ways.
        if found and (not holdings.dates or set(found.values()) < set(holdings.dates.values())):
            holdings.dates, holdings.date_text, holdings.date_origin = found, text, origin


def _title_dates(header: Header) -> Iterator[str]:
    for row in header.titles:
        for position, cell in enumerate(row):
            if found := _AS_OF.search(cell):
                # "Apr 17, 2025" falls into two cells if it was not quoted.
                rest = [part for part in (found[1], *row[position + 1 :]) if part]
                for count in (1, 2):
                    yield re.sub(r"[T ]\d\d?:\d\d.*|[).]$", "", " ".join(rest[:count]))


def _read_across(path: Path, options: ReadOptions) -> Holdings | None:
    """Bloomberg's history: tickers across the top, a field under each, and a row for each date."""
    source = single_source(path)
    lines = head_lines(source, options.encoding) if source.kind() == "text" else []
    if len(lines) < 3:
        return None
    tickers, fields = (
        [c.strip() for c in split_line(t, commonest_separator(lines[0]))[1:]] for t in lines[:2]
    )
    known = {
        title_key(title): column.name
        for column in COLUMNS
        if column.kind == "number"
        for title in column.titles
    }
    if not tickers or len(tickers) != len(fields) or not all(title_key(f) in known for f in fields):
        return None
    names = ["date", *(f"c{n}" for n in range(len(tickers)))]
    columns = [Column("date", "date", required=True), *(Column(name, "number") for name in names[1:])]
    reader = TableReader(source, columns, options, names=names, skip=2)
    latest: tuple[date, str, dict[str, Any]] | None = None
    for cells in reader:
        for position, day in enumerate(cells.columns["date"].to_pylist()):
            where = f"{source.name}:{cells.lines[position]}"
            if fault := cells.faults.get(position):
                raise InputError(fault.at(where))
            if day and (latest is None or day > latest[0]):
                latest = (
                    day,
                    where,
                    {name: values[position].as_py() for name, values in cells.columns.items()},
                )
    if latest is None:
        return None
    day, where, values = latest
    rows: dict[str, dict[str, Any]] = {}
    for name, ticker, title in zip(names[1:], tickers, fields, strict=True):
        row = rows.setdefault(ticker, {"symbol": ticker})
        if values[name] is not None:
            row[known[title_key(title)]] = values[name]
    titles = {"symbol": "the first row", **{known[title_key(title)]: title for title in fields}}
    found = [(where, row) for row in rows.values()]
    return Holdings(source.name, found, titles, 1, [], readings(str(day)), str(day), "the last row")


def read_prices(
    path: Path, as_of: date, options: ReadOptions, resolver: SymbolResolver
) -> dict[str, tuple[date, float]]:
    """Each symbol's latest close on or before a day, with its date. `path` may hold daily bars."""
    latest: dict[str, tuple[date, float]] = {}
    for symbol, day, close in _closes(path, options, resolver):
        day = day or as_of
        if latest.get(symbol, (date.min,))[0] <= day <= as_of:
            latest[symbol] = day, close
    return latest


def _closes(
    path: Path, options: ReadOptions, resolver: SymbolResolver
) -> Iterator[tuple[str, date | None, float]]:
    for source in sources(path):
        try:
            reader = TableReader(source, _PRICES, options)
        except InputError as error:
            try:
                bars = read_bars(source, options, resolver)
            except InputError as other:
                raise (other if "auto_adjust" in str(other) else error) from None
            yield from ((bar.symbol, bar.day, bar.close) for bar in bars if bar.close and not bar.fault)
            continue
        for cells in reader:
            nameless = cells.columns["symbol"].is_null().to_numpy(zero_copy_only=False).nonzero()[0]
            cells.blame("symbol", dict.fromkeys(nameless.tolist(), "is empty; fill it in, or remove the row"))
            if cells.faults:
                raise InputError(
                    f.at(f"{source.name}:{cells.lines[at]}") for at, f in sorted(cells.faults.items())
                )
            columns = {name: values.to_pylist() for name, values in cells.columns.items()}
            days = columns.get("date") or [None] * len(cells)
            for symbol, day, close in zip(columns["symbol"], days, columns["close"], strict=True):
                if close and close > 0:
                    yield resolver.resolve(symbol), day, close
