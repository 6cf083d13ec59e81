"""Which line ends of delimited text lie inside quotes, found without parsing it.

A run of an even number of quotes changes nothing. An odd run at the start of a field opens or closes
a quoted value. Any other odd run leaves the text unquoted: it closes a value, or is the inch in 12" pizza.
"""

import numpy as np
from numpy.typing import NDArray

_QUOTE = ord('"')
_FIRST_LOOK = 4096


def _odd_runs(
    data: bytes, start: int, stop: int, delimiter: bytes
) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.bool_]]:
    """Where each odd run starts and ends, and whether it starts a field. `start` begins a line."""
    raw = np.frombuffer(data, np.uint8)
    quotes = start + np.flatnonzero(raw[start:stop] == _QUOTE)
    firsts = quotes[np.diff(quotes, prepend=-2) > 1]
    ends = quotes[np.diff(quotes, append=stop + 1) > 1] + 1
    odd = (ends - firsts) % 2 == 1
    firsts, ends = firsts[odd], ends[odd]
    return firsts, ends, (firsts == start) | np.isin(raw[firsts - 1], list(delimiter + b"\r\n"))


def _quoted_after(toggles: NDArray[np.bool_], quoted: bool) -> NDArray[np.bool_]:
    """Whether the text after each run is quoted."""
    index = np.arange(len(toggles))
    last_reset = np.maximum.accumulate(np.where(toggles, -1, index))
    return ((index - last_reset) % 2 == 1) ^ (quoted & (last_reset < 0))


def last_record_end(data: bytes, delimiter: bytes | None, newline: bytes, quoted: bool = False) -> int:
    """The position after the last line end outside quotes, or 0. `quoted` is the state at the start."""
    stop = data.rfind(newline) + 1
    last_quote = data.rfind(b'"', 0, stop) if delimiter else -1
    if not delimiter or last_quote < 0:
        return 0 if quoted else stop
    look = _FIRST_LOOK
    while True:  # look back only as far as a run that leaves no doubt about the state
        start = data.rfind(newline, 0, max(0, last_quote - look)) + 1
        firsts, ends, toggles = _odd_runs(data, start, last_quote + 1, delimiter)
        unquoted = ~_quoted_after(toggles, quoted)
        if start:
            unquoted &= np.cumsum(~toggles) > 0
        for run in np.flatnonzero(unquoted)[::-1]:
            line_end = data.rfind(newline, ends[run], firsts[run + 1] if run + 1 < len(firsts) else stop)
            if line_end >= 0:
                return line_end + 1
        if not start:
            return 0 if quoted else data.rfind(newline, 0, firsts[0] if len(firsts) else stop) + 1
        look *= 16


def runaway_quote(data: bytes, delimiter: bytes, newline: bytes) -> int | None:
    """The first quote that swallows lines: it is never closed, or only by a quote in the middle of a value."""
    firsts, ends, toggles = _odd_runs(data, 0, len(data), delimiter)
    openers = np.flatnonzero(_quoted_after(toggles, False))
    closed = openers[openers + 1 < len(firsts)]
    after = np.frombuffer(data + newline, np.uint8)[ends[closed + 1]]
    for run in closed[~np.isin(after, list(delimiter + b"\r\n"))]:
        if data.find(newline, firsts[run], firsts[run + 1]) >= 0:
            return int(firsts[run])
    return int(firsts[openers[-1]]) if len(closed) < len(openers) else None
