"""One finding in plain words, and how a model's money is written in it."""

from dataclasses import dataclass
from functools import partial

from dfa_dask.answers.findings import Findings
from dfa_dask.report import wording


@dataclass(frozen=True)
class Sentence:
    section: str  # the page's anchor for the details
    headline: str
    detail: str = ""

    def __str__(self) -> str:
        return f"{self.headline} {self.detail}".strip()


def money_of(findings: Findings) -> partial[str]:
    currency = findings.manifest.rows.get("money", {}).get("currency", "")
    return partial(wording.money, currency=wording.label(currency, 8))
