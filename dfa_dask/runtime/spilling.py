"""Values whose arrays wait in a scratch file, for want of memory."""

import itertools
import pickle
from dataclasses import dataclass
from typing import Any

from dfa_dask.runtime import files

_ALIGNMENT = 64  # bytes


@dataclass(frozen=True)
class Spilled:
    """The file has only numbers. The pickle that gives them shape stays in memory, so storage cannot supply code."""

    url: str
    skeleton: bytes
    spans: tuple[tuple[int, int], ...]

    @staticmethod
    def of(value: Any, url: str) -> "Spilled":
        buffers: list[pickle.PickleBuffer] = []
        skeleton = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
        arrays = [buffer.raw() for buffer in buffers]
        gaps = [bytes(-len(array) % _ALIGNMENT) for array in arrays]
        files.write_bytes(url, b"".join(itertools.chain(*zip(arrays, gaps, strict=True))))
        starts = itertools.accumulate(
            (len(array) + len(gap) for array, gap in zip(arrays, gaps, strict=True)), initial=0
        )
        return Spilled(url, skeleton, tuple((at, at + len(array)) for at, array in zip(starts, arrays, strict=False)))

    def load(self) -> Any:
        data = files.read_array(self.url)
        end = self.spans[-1][1] if self.spans else 0
        if len(data) != end + -end % _ALIGNMENT:
            raise OSError(f"The scratch file {self.url} was changed during the job. Run the same command again.")
        return pickle.loads(self.skeleton, buffers=[data[start:stop] for start, stop in self.spans])


def unspilled(value: Any) -> Any:
    return value.load() if isinstance(value, Spilled) else value
