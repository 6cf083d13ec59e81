"""A hash of text that is the same in every process, on every machine and with any library version."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

_WORD = 8
_MASKS = np.array([(1 << 8 * size) - 1 for size in range(_WORD + 1)], dtype=np.uint64)


def hash_text(text: pa.Array) -> NDArray[np.uint64]:
    """64 well-mixed bits for each string, folded in eight bytes at a time."""
    if isinstance(text, pa.ChunkedArray):
        text = text.combine_chunks()
    if len(text) == 0:
        return np.empty(0, np.uint64)
    text = text.cast(pa.large_string())
    _, offset_buffer, data = text.buffers()
    offsets = np.frombuffer(offset_buffer, np.int64)[text.offset : text.offset + len(text) + 1]
    size = int(offsets[-1] - offsets[0])
    padded = np.zeros(size + _WORD, np.uint8)
    if size:
        padded[:size] = np.frombuffer(data, np.uint8, size, int(offsets[0]))
    words = np.ndarray((size + 1,), "<u8", padded, strides=(1,))  # the word that starts at each byte

    at, left = offsets[:-1] - offsets[0], np.diff(offsets)
    state = mix(left.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15))
    rows = np.arange(len(text))
    while len(rows):
        state[rows] = mix(state[rows] ^ (words[at] & _MASKS[np.minimum(left, _WORD)]))
        longer = left > _WORD
        rows, at, left = rows[longer], at[longer] + _WORD, left[longer] - _WORD
    return state


def hash_one(text: str) -> int:
    """`hash_text` for a single string, where arrays would take far longer."""
    data = text.encode()
    state = len(data) + 0x9E3779B97F4A7C15
    for word in (b"", *(data[at : at + _WORD] for at in range(0, len(data) or 1, _WORD))):
        state ^= int.from_bytes(word, "little")
        state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        state = (state ^ state >> 27) * 0x94D049BB133111EB % 2**64
        state ^= state >> 31
    return state


def mix(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The finaliser of SplitMix64, a bijection in which every input bit moves every output bit."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@dataclass(frozen=True)
class HashRange:
    """A random sample of customers. Each id hashes to a number in [0, 1), and these are from `low` up to `high`."""

    low: float = 0.0
    high: float = 1.0

    @property
    def share(self) -> float:
        return self.high - self.low

    def holds(self, customers: NDArray[np.object_]) -> NDArray[np.bool_]:
        # The hash's high bits choose the block; its low bits are independent of them.
        place = (hash_text(pa.array(customers, pa.string())) & np.uint64(2**32 - 1)) / 2**32
        return (self.low <= place) & (place < self.high)
