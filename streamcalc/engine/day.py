"""One open day: its arrays, what its ticks have done to them, and its close."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from streamcalc.engine import arrays, kernel, rules, series
from streamcalc.engine.layout import lay_out, symbols_of
from streamcalc.engine.opening import Opening
from streamcalc.model.book import Book, Index, market_value
from streamcalc.model.calendar import LATE_TRADING_NS, Calendar, Session, format_ts
from streamcalc.model.definitions import Security, Triple
from streamcalc.model.records import Close, Snapshot, published
from streamcalc.model.ticks import Rows

_SLOT_STATE = [name for name, _ in arrays.SLOT_STATE]
_LINE_STATE = [name for name, _ in arrays.LINE_STATE]
# Tomorrow's returns are measured from today's close, so it cannot be zero.
_SMALLEST_CLOSE = 1e-12


@dataclass(frozen=True, slots=True)
class Progress:
    """What a day's ticks have done, by symbol and id, so that it fits another opening of the same day.

    `slots` has at least the fields of SLOT_STATE, and `lines` those of LINE_STATE.
    """

    date: date
    symbols: NDArray[np.bytes_]
    slots: Rows
    recent: Rows
    history: Rows
    ids: Sequence[str]
    lines: Rows


def in_history(slots: Rows) -> NDArray[np.bool_]:
    """Which places of each slot's history ring hold a trade. The rest hold whatever was in memory."""
    bottom, top = slots["bottom"][:, None], slots["top"][:, None]
    held: NDArray[np.bool_] = (np.arange(arrays.DEPTH) - bottom) % arrays.DEPTH < top - bottom
    return held


class Day:
    def __init__(
        self, opening: Opening, session: Session, calendar: Calendar, progress: Progress | None = None
    ) -> None:
        self.opening, self.session, self._calendar = opening, session, calendar
        layout = self._layout = lay_out(opening, calendar)
        self.directory, self.slots, self.lines = layout.directory, layout.slots, layout.lines
        self._known = len(self.directory.symbols)
        self.control = np.zeros(1, arrays.CONTROL)
        hours = session.open_ns, session.close_ns + LATE_TRADING_NS
        self.control[0] = (session.start_ns, session.end_ns, *hours, opening.book.max_jump, self._known, 0, 0)
        self._recent = np.empty((len(self.slots), arrays.DEPTH), arrays.RECENT)
        self._history = np.empty((len(self.slots), arrays.DEPTH), arrays.HISTORY)
        if progress:
            self._resume(progress)
        table = np.empty(2 << len(self.slots).bit_length(), np.int32)
        kernel.index_symbols(table, self.slots, self.control["slots"][0])
        kernel.settle(self.slots[: self._known], layout.entries, self.lines, layout.fx)
        self.kernel_arrays = (
            *(self.control, table, self.slots, self._recent, self._history),
            *(layout.entries, layout.followers, self.lines, layout.fx),
        )

    def progress(self) -> Progress:
        used = self.control["slots"][0]
        slots = _copy(self.slots[:used])
        recent, history = _copy(self._recent[:used]), _copy(self._history[:used])
        ids, lines = self.directory.ids, _copy(self.lines)
        return Progress(self.session.date, symbols_of(slots), slots, recent, history, ids, lines)

    def _resume(self, progress: Progress) -> None:
        slots, names = self.slots, symbols_of(self.slots)
        slot_of = {symbol: at for at, symbol in enumerate(names[: self._known].tolist())}
        used, old, new = self._known, [], []
        active = (progress.slots["seen"] > 0) | (progress.slots["latest_ns"] >= 0)
        for was in np.flatnonzero(active | (progress.slots["kind"] == arrays.UNKNOWN)).tolist():
            at = slot_of.get(symbol := progress.symbols[was])
            if at is None:
                if used == len(slots):
                    continue
                at, used = used, used + 1
                names[at] = symbol
                kernel.make_unknown(slots, at)
            old.append(was)
            new.append(at)
        self.control["slots"] = used
        self._recent[new], self._history[new] = progress.recent[old], progress.history[old]
        saved, fresh = progress.slots[old], slots[new]
        unchanged = (saved["previous"] == fresh["previous"]) & (saved["kind"] == fresh["kind"])
        highest = np.where(in_history(saved), progress.history["price"][old], 0).max(axis=1, initial=0)
        fits = np.maximum(highest, saved["base"]) <= fresh["max_price"]
        stands = (unchanged & fits) | (saved["kind"] == arrays.RATE)
        places = np.array(new, np.int64)
        for name in _SLOT_STATE:
            if name != "previous":
                slots[name][places[stands]] = saved[name][stands]
        slots["seen"][places] = saved["seen"]
        for at in places[~stands].tolist():
            rules.judge_again(slots, self._recent, self._history, at, self.opening.book.max_jump)
        line_of = {id: number for number, id in enumerate(progress.ids)}
        kept = [number for number, id in enumerate(self.directory.ids) if id in line_of]
        saved = progress.lines[[line_of[self.directory.ids[number]] for number in kept]]
        for name in _LINE_STATE:
            self.lines[name][kept] = saved[name]

    def prices(self) -> dict[str, float]:
        securities = self.opening.book.securities
        return dict(zip(securities, self.slots["price"][: len(securities)].tolist(), strict=True))

    def levels(self, numbers: Sequence[int] | slice = slice(None)) -> NDArray[np.float64]:
        """The three levels of these lines now, by the same arithmetic as the kernel's."""
        lines = self.lines
        totals = lines["total"][lines["source"][numbers]].astype(np.float64)
        levels: NDArray[np.float64] = np.maximum(
            0.0, lines["a"][numbers] + lines["b"][numbers] * totals[:, None]
        )
        return levels

    def snapshots(self, numbers: Sequence[int], *, closed: bool) -> list[Snapshot]:
        numbers = list(numbers)
        sources, traded = self.lines["source"][numbers], np.zeros(len(numbers))
        kernel.traded_totals(self.slots, *self._layout.members, sources, traded)
        totals = self.lines["total"][sources]
        shares = np.round(traded / np.maximum(totals, 1), 6).tolist()
        levels, previous = _published(self.levels(numbers)), _published(self._layout.previous[numbers, 0])
        ranges = _published(np.column_stack([self.lines[name][numbers] for name in ("open", "high", "low")]))
        seqs, times = self.lines["seq"][numbers].tolist(), self.lines["ts_ns"][numbers].tolist()
        snapshots = []
        for at, (number, seq, total) in enumerate(zip(numbers, seqs, totals.tolist(), strict=True)):
            first, high, low = ranges[at] if seq else (None, None, None)
            pr, tr, ntr = levels[at]
            snapshots.append(
                Snapshot(
                    index=self.directory.ids[number],
                    date=self.session.date,
                    seq=seq,
                    ts=format_ts(times[at]) if seq else None,
                    level=pr,
                    tr=tr,
                    ntr=ntr,
                    open=first,
                    high=high,
                    low=low,
                    previous_close=previous[at],
                    change=published(pr - previous[at]),
                    traded_weight=shares[at],
                    topic=self.directory.topics[number],
                    status="suspended"
                    if not total
                    else "closed"
                    if closed
                    else "open"
                    if seq
                    else "pre_open",
                )
            )
        return snapshots

    def close(self) -> tuple[Book, list[Close]]:
        """End the day. The book's `actions` are left for the caller to bring up to date."""
        book, layout, day = self.opening.book, self._layout, self.session.date
        rates = self.slots[len(book.securities) : self._known]
        rates["price"] = np.where(rates["fixing"] > 0, rates["fixing"], rates["price"])
        kernel.settle(self.slots[: self._known], layout.entries, self.lines, layout.fx)
        fx = {key: float(rate) for key, at in layout.rates.items() if (rate := self.slots["price"][at]) > 0}
        prices = self.prices()
        securities = {
            symbol: security if security.close == prices[symbol] else replace(security, close=prices[symbol])
            for symbol, security in book.securities.items()
        }
        traded = {
            self.directory.symbols[at] for at in np.flatnonzero(self.slots["top"][: self._known]).tolist()
        }
        levels = self.levels()
        count = len(book.indices)
        levels[:count] = np.maximum(levels[:count], _SMALLEST_CLOSE)
        indices = {
            id: _index_at_close(index, figures, securities, traded)
            for (id, index), figures in zip(book.indices.items(), levels.tolist(), strict=False)
        }
        derived = {}
        for number, (id, one) in enumerate(book.series.items(), count):
            source = self.lines["source"][number]
            growth, spot = levels[source] / layout.previous[source], fx.get(one.currency or "", 1.0)
            derived[id] = series.at_close(
                one, series.triple(levels[number]), growth, spot, self.opening.previous, self._calendar, day
            )
        closed = replace(book, as_of=day, fx=fx, securities=securities, indices=indices, series=derived)
        return closed, self._closes(levels)

    def _closes(self, levels: NDArray[np.float64]) -> list[Close]:
        layout, traded = self._layout, self.lines["seq"] > 0
        ranges = [np.where(traded, self.lines[name], levels[:, 0]) for name in ("open", "high", "low")]
        figures = _published(np.column_stack([levels, *ranges]))
        divisors = [index.divisor for index in self.opening.book.indices.values()]
        values = (self.lines["total"][: len(divisors)] / layout.scales).tolist()
        extras: list[tuple[float | None, ...]] = list(
            zip(divisors, values, _published(layout.points[:, 0]), strict=True)
        )
        extras += [(None, None, None)] * len(self.opening.book.series)
        return [
            Close(self.session.date, id, *row, *extra)
            for id, row, extra in zip(self.directory.ids, figures, extras, strict=True)
        ]


def _index_at_close(index: Index, levels: Triple, securities: dict[str, Security], traded: set[str]) -> Index:
    closed = replace(index, level=levels[0], tr=levels[1], ntr=levels[2])
    if not index.divisor:  # suspended, unless a member that had no price has now traded
        closed = replace(closed, divisor=market_value(index.holdings, securities) / closed.level)
    if index.spun_off:
        waiting = tuple(symbol for symbol in index.spun_off if symbol not in traded)
        due = tuple(symbol for symbol in index.spun_off if symbol in traded)
        closed = replace(closed, spun_off=waiting, dropping=index.dropping + due)
    return closed


def _published(figures: NDArray[np.float64]) -> list[Any]:
    rounded: list[Any] = (np.rint(figures * 1e6) / 1e6).tolist()
    return rounded


def _copy(rows: Rows) -> Rows:
    # As bytes: NumPy copies records field by field, ten times slower.
    return rows.view(np.uint8).copy().view(rows.dtype)
