"""A table as a file to download: a workbook for people, or CSV for programs."""

import re
from collections.abc import Iterable
from urllib.parse import quote

import pandas as pd
from fastapi import HTTPException, Response
from fastapi.responses import StreamingResponse

from dfa_dask.report.wording import quoted
from dfa_dask.runtime.spreadsheet import SHEET_ROWS, csv_pieces, workbook
from dfa_dask.serve.served_model import ServedModel

_WORKBOOK = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"
_LONGEST_NAME = 80


def download(table: pd.DataFrame, name: str, ending: str) -> Response:
    if ending not in ("xlsx", "csv"):
        raise HTTPException(400, f"The format cannot be {quoted(ending)}. Choose xlsx or csv.")
    file = f"{name}.{ending}"
    plain = file.encode("ascii", "ignore").decode()
    headers = {"Content-Disposition": f"attachment; filename=\"{plain}\"; filename*=UTF-8''{quote(file)}"}
    if ending == "csv":
        return StreamingResponse(csv_pieces(table), media_type="text/csv; charset=utf-8", headers=headers)
    if len(table) > SHEET_ROWS:
        raise HTTPException(400, f"A spreadsheet cannot hold {len(table):,} rows. Ask for fewer, or download CSV.")
    return Response(workbook(table), media_type=_WORKBOOK, headers=headers)


def file_name(served: ServedModel, parts: Iterable[str]) -> str:
    """These words and then the model's last day, as in "audience-soft-drinks-top-500-2026-03-31"."""
    window, words = served.shared.window, "-".join(re.findall(r"[^\W_]+", " ".join(parts).lower()))
    return words[:_LONGEST_NAME].rstrip("-") + (f"-{window.times([1])[0]:%Y-%m-%d}" if window.clock.dated else "")
