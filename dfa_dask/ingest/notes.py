"""What reading a log has to say. Each thing is said once, and kept for the model and for `inspect`."""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field

from dfa_dask.errors import DataWarning
from dfa_dask.runtime.progress import logger

_CATCHING = threading.RLock()  # catch_warnings swaps the state of the whole process


@dataclass
class Notes:
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    quiet: bool = False
    narrowed_by: list[str] = field(default_factory=list)  # columns that left rows out as not purchases

    def tell(self, message: str) -> None:
        if message not in self.notices:
            self.notices.append(message)
            if not self.quiet:
                logger.info(message)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            if not self.quiet:
                warnings.warn(message, DataWarning, stacklevel=3)

    def copy(self, *, quiet: bool = False) -> "Notes":
        return Notes(list(self.notices), list(self.warnings), quiet)

    @contextlib.contextmanager
    def catching(self) -> Iterator[None]:
        """Keep the data warnings of a block too. If it fails, its error is the only message."""
        with _CATCHING, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            yield
        for warning in caught:
            if warning.category is DataWarning:
                self.warn(str(warning.message))
            else:
                warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
