"""The trade rules, compiled, and numbered as in docs/calculation.md. Each sees only one symbol."""

from typing import Any

import numpy as np

from streamcalc.engine import arrays
from streamcalc.engine.arrays import COUNTS, DEPTH
from streamcalc.model.compiled import array, f8, helper, i8, kernel, void
from streamcalc.model.ticks import Cond

# Verdicts, which are also places in the engine's counts.
(
    UNKNOWN_SYMBOL,
    CLOSED_DAY,
    NOT_TRADING_DAY,
    OUTSIDE_HOURS,
    AFTER_CLOSE,
    CONDITION,
    ODD_LOT,
    STALE,
    UNCHANGED_LAST_SALE,
    EARLIER_TRADE,
    UNKNOWN_TRADE,
    COUNTED,
    HELD,
    OUT_OF_RANGE,
    JUMPS,
    LEVELS,
) = range(len(COUNTS))

_FIX, _CLOSE, _CANCEL, _CORRECT = int(Cond.FIX), int(Cond.CLOSE), int(Cond.CANCEL), int(Cond.CORRECT)
_ODD_LOT = int(Cond.ODD_LOT)
_SMALLEST_LOT = 100.0
_CONFIRMS_WITHIN = 0.05
_MASK = DEPTH - 1


@helper
def _within(price: float, reference: float, fraction: float) -> bool:
    # The margin puts a price that is exactly on the limit in decimals within it in binary.
    return abs(price - reference) <= reference * (fraction + 1e-12)


@helper
def _count(slot: Any, history: Any, at: int, id: Any, price: float, ts_ns: int) -> None:
    if slot["top"] - slot["bottom"] == DEPTH:
        forgotten = history[at, slot["bottom"] & _MASK]["price"]
        slot["base"] = forgotten if forgotten > 0 else slot["base"]
        slot["bottom"] += 1
    trade = history[at, slot["top"] & _MASK]
    trade["id"], trade["price"] = id, price
    slot["top"] += 1
    slot["price"], slot["held"] = price, 0.0
    slot["latest_ns"] = max(slot["latest_ns"], ts_ns)


@helper
def _mend(slot: Any, history: Any, at: int, tick: Any) -> int:
    """Rule 5. COUNTED means that the tick named the trade that set the price."""
    if tick["id"] == 0:
        return UNKNOWN_TRADE
    if slot["held"] > 0 and slot["held_id"] == tick["id"]:
        slot["held"] = 0.0
        return EARLIER_TRADE
    for position in range(slot["top"] - 1, slot["bottom"] - 1, -1):
        trade = history[at, position & _MASK]
        if trade["id"] == tick["id"] and trade["price"] > 0:
            trade["price"] = 0.0 if tick["cond"] == _CANCEL else tick["price"]
            if position < slot["top"] - 1:
                return EARLIER_TRADE
            while slot["top"] > slot["bottom"] and history[at, (slot["top"] - 1) & _MASK]["price"] == 0:
                slot["top"] -= 1
            standing = slot["top"] > slot["bottom"]
            slot["price"] = history[at, (slot["top"] - 1) & _MASK]["price"] if standing else slot["base"]
            return COUNTED
    return UNKNOWN_TRADE


@helper
def _in_range(slot: Any, price: float) -> bool:
    return slot["min_price"] <= price <= slot["max_price"]  # type: ignore[no-any-return]


@helper
def _follow_last_sale(slot: Any, history: Any, at: int, tick: Any) -> int:
    """Rule 4."""
    last_sale, before = tick["last_sale"], slot["price"]
    if not _in_range(slot, last_sale):
        return OUT_OF_RANGE
    mends = tick["cond"] in (_CANCEL, _CORRECT)
    if mends and (tick["cond"] == _CANCEL or _in_range(slot, tick["price"])):
        _mend(slot, history, at, tick)
    set_by_this_trade = last_sale == tick["price"] and not mends
    if set_by_this_trade or last_sale != slot["price"]:
        _count(slot, history, at, tick["id"] if set_by_this_trade else np.uint64(0), last_sale, tick["ts_ns"])
    return COUNTED if last_sale != before or last_sale == tick["price"] else UNCHANGED_LAST_SALE


@helper
def _judge(slot: Any, history: Any, at: int, tick: Any, max_jump: float) -> int:
    """Rules 2 and 4 to 8, for a tick that `_screen` let through. JUMPS means counted, after a hold."""
    cond, price = tick["cond"], tick["price"]
    verdict = COUNTED
    if cond != _CLOSE:
        if tick["last_sale"] > 0:
            return _follow_last_sale(slot, history, at, tick)
        if cond in (_CANCEL, _CORRECT):
            if cond == _CORRECT and not _in_range(slot, price):
                return OUT_OF_RANGE
            return _mend(slot, history, at, tick)
        if tick["size"] < slot["board_lot"]:
            return ODD_LOT
        if tick["ts_ns"] < slot["latest_ns"]:
            return STALE
        if max_jump > 0 and slot["price"] > 0 and not _within(price, slot["price"], max_jump):
            if slot["held"] == 0 or not _within(price, slot["held"], _CONFIRMS_WITHIN):
                slot["held"], slot["held_id"] = price, tick["id"]
                return HELD
            verdict = JUMPS
    if not _in_range(slot, price):
        return OUT_OF_RANGE
    _count(slot, history, at, tick["id"], price, tick["ts_ns"])
    if cond == _CLOSE:
        slot["fixed"] = 1
    return verdict


@helper
def _screen(slot: Any, tick: Any, in_hours: bool) -> int:
    """Pass over what could not count whatever the previous close was, so that it crowds out no trade."""
    cond = tick["cond"]
    if cond == _CLOSE:
        return COUNTED
    if slot["fixed"]:
        return AFTER_CLOSE
    if cond in (_CANCEL, _CORRECT):
        return COUNTED
    if not in_hours:
        return OUTSIDE_HOURS
    if tick["last_sale"] > 0:
        return COUNTED
    if cond > _ODD_LOT:
        return CONDITION
    return ODD_LOT if cond == _ODD_LOT or tick["size"] < _SMALLEST_LOT else COUNTED


@helper
def _remember(slot: Any, recent: Any, at: int, tick: Any) -> None:
    row = recent[at, slot["seen"] & _MASK]
    row["ts_ns"], row["price"], row["size"] = tick["ts_ns"], tick["price"], tick["size"]
    row["last_sale"], row["id"], row["cond"] = tick["last_sale"], tick["id"], tick["cond"]
    row["price_before"], row["latest_ns_before"] = slot["price"], slot["latest_ns"]
    slot["seen"] += 1


@helper
def judge_rate(slot: Any, tick: Any, in_hours: bool) -> int:
    if not in_hours:
        return OUTSIDE_HOURS
    if tick["cond"] == _CANCEL:
        return CONDITION
    if tick["ts_ns"] < slot["latest_ns"]:
        return STALE
    if not _in_range(slot, tick["price"]):
        return OUT_OF_RANGE
    slot["price"], slot["latest_ns"] = tick["price"], tick["ts_ns"]
    if tick["cond"] == _FIX:
        slot["fixing"] = tick["price"]
    return COUNTED


@helper
def judge_trade(
    slot: Any, recent: Any, history: Any, at: int, tick: Any, in_hours: bool, max_jump: float
) -> int:
    verdict = _screen(slot, tick, in_hours)
    if verdict != COUNTED:
        return verdict
    _remember(slot, recent, at, tick)
    return _judge(slot, history, at, tick, max_jump)


@kernel(void(array(arrays.SLOT), array(arrays.RECENT, 2), array(arrays.HISTORY, 2), i8, f8))
def judge_again(slots: Any, recent: Any, history: Any, at: int, max_jump: float) -> None:
    """Take a symbol's price afresh from its recent ticks. Its slot is as at the open, but for `seen`."""
    slot = slots[at]
    oldest = max(0, slot["seen"] - DEPTH)
    first = recent[at, oldest & _MASK]
    # Ticks that are forgotten left a price of today's, which stands in for them.
    if oldest > 0 and first["latest_ns_before"] >= 0 and _in_range(slot, first["price_before"]):
        slot["price"] = slot["base"] = first["price_before"]
        slot["latest_ns"] = first["latest_ns_before"]
    for position in range(oldest, slot["seen"]):
        tick = recent[at, position & _MASK]
        tick["price_before"], tick["latest_ns_before"] = slot["price"], slot["latest_ns"]
        if tick["cond"] == _CLOSE or not slot["fixed"]:
            _judge(slot, history, at, tick, max_jump)
