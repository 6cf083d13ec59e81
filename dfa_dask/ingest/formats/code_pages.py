"""The likely code page of text that is not UTF-8, to name in a message."""

import re
from collections.abc import Callable

# Those that tills and spreadsheets write, and not the many others that short text would fit as well.
_COMMON = ("cp1252", "cp1251", "cp1250", "cp932", "gb18030", "cp949", "cp950", "cp1253", "cp1254", "cp1255", "cp1256")
_RARER = ("cp1257", "cp874", "cp866", "koi8_r", "cp850", "euc_jp")


def _is_western(text: str) -> bool:
    """Whether accents stand singly in words. Short text of this kind fits too many code pages to choose from."""
    return not re.search(r"[^\0-\x7f]{3}|[a-z][¹³¿¥£¯\ufffd][a-z]", text)


def likely_encoding(data: bytes, merit: Callable[[str], float]) -> str | None:
    """The encoding under which the text has most merit as a header, and of those the most natural."""
    from charset_normalizer import from_bytes

    merits = {name: merit(data.decode(name, "replace")) for name in (*_COMMON, *_RARER)}
    best = [name for name in merits if merits[name] == max(merits.values())]
    lines = b"\n".join(line for line in data.splitlines()[:-1] or [data] if not line.isascii())
    matches = list(from_bytes(lines, cp_isolation=best))
    if not matches:
        return best[0] if len(best) < len(merits) else None
    if "cp1252" in best and _is_western(data.decode("cp1252", "replace")):
        return "cp1252"
    top = matches[0].chaos, matches[0].coherence
    tied = {name for match in matches if (match.chaos, match.coherence) == top for name in match.could_be_from_charset}
    return next((name for name in best if name in tied), matches[0].encoding)
