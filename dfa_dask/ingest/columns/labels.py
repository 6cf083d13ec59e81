"""Products' names and categories, from columns of the log. A pass of its own, which only such a log gets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dfa_dask.core.catalogue import LEVEL
from dfa_dask.ingest import cells
from dfa_dask.ingest.columns.vocabulary import DOUBTFUL_LABELS, LABELS, names_a_level, simplify
from dfa_dask.ingest.rows.ids import parse_ids
from dfa_dask.ingest.sources.sampling import sample_text
from dfa_dask.ingest.table import Piece, Table
from dfa_dask.runtime.runner import Runner

_MOST_COLUMNS = 3  # that are tried for a role
_MOST_VALUES = 16  # that are counted for a product, so that free text cannot fill the driver
_JUDGED_ROWS = 50_000  # of a piece
_MOST_LEVELS = 6
_SHARED_NAME = 0.5  # of a product's buyers. With less, the product is a category, and the names are its members'.
_AGREEMENT = 0.75  # of a product's buyers on its label. A column such as Mr or Mrs reaches little over a half.


@dataclass(frozen=True)
class LabelColumn:
    role: str  # "name", "category", or that of a level
    name: str
    asked: bool = False  # whether the user named it


@dataclass(frozen=True, eq=False)
class _Votes:
    counts: pd.DataFrame  # product, value, rows
    agreement: NDArray[np.int64]  # within products and within customers: those who agree, and those who could

    def __add__(self, other: "_Votes") -> "_Votes":
        return _Votes(_leading(pd.concat([self.counts, other.counts])), self.agreement + other.agreement)

    @property
    def follows_product(self) -> bool:
        """Whether the product tells the value, and does so better than the customer."""
        of_product, of_customer = self.agreement[:, 0] / np.maximum(self.agreement[:, 1], 1)
        return bool(of_product >= _AGREEMENT and of_product > of_customer)

    @property
    def varies_within_products(self) -> bool:
        agree, could = self.agreement[0]
        return bool(agree < _SHARED_NAME * could)


def label_columns(
    tables: Sequence[Table], used: Mapping[str, str], levels: Sequence[str] | None
) -> tuple[LabelColumn, ...]:
    """The columns that are named like a label, from the surest, and like a level unless the user named those."""
    headers = {simplify(name): name for names in sorted({table.all_names for table in tables}) for name in names}
    free = [name for name in headers if name not in map(simplify, used.values())]
    roles = ["category"] if names_a_level(used["product"]) else LABELS  # a category has no name but its own
    labels = [
        LabelColumn(role, headers[name])
        for role in roles
        for name in [name for name in (*LABELS[role], *DOUBTFUL_LABELS[role]) if name in free][:_MOST_COLUMNS]
    ]
    wanted = [*filter(names_a_level, free)][:_MOST_LEVELS] if levels is None else [*map(simplify, levels)]
    found = [headers[name] for name in wanted if name in free]
    return (*labels, *(LabelColumn(LEVEL + name, name, asked=levels is not None) for name in found))


def name_for_blank_products(tables: Sequence[Table], used: Mapping[str, str]) -> str | None:
    """The column of products' names, if a sample has rows with a name but no id."""
    table = tables[0]
    names = [one.name for one in label_columns([table], used, ()) if simplify(one.name) in LABELS["name"]]
    if not names or table.fields["product"] >= len(table.names):
        return None
    product = table.names[table.fields["product"]]
    text = sample_text([other for other in tables if other.all_names == table.all_names], [product, names[0]])
    return names[0] if ((text[product] == "") & (text[names[0]] != "")).any() else None


def label_positions(table: Table, columns: Sequence[LabelColumn]) -> dict[LabelColumn, int]:
    """A file may lack a column. One that it has twice is passed over."""
    names = [simplify(name) for name in table.all_names] if columns else []
    return {each: names.index(simplify(each.name)) for each in columns if names.count(simplify(each.name)) == 1}


def read_labels_of_products(
    runner: Runner, pieces: Sequence[Piece], columns: Sequence[LabelColumn], products: NDArray, known: Mapping[str, str]
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The commonest name and categories of these products, and the columns that they are from.

    `known` has the columns that a model has already accepted: a night's few rows could not prove them again.
    """
    votes: dict[LabelColumn, _Votes] = {}
    for of_piece in runner.stream(_count_piece, pieces, (columns, pa.array(products, pa.string()))):
        votes |= {column: votes[column] + more if column in votes else more for column, more in of_piece.items()}
    labels, chosen = pd.DataFrame(index=pd.Index(products, dtype="str", name="product")), dict[str, str]()
    trusted = {(role, simplify(name)) for role, name in known.items()}
    for column in sorted(columns, key=lambda each: (each.role, simplify(each.name)) not in trusted):
        role, header = column.role, simplify(column.name)
        if role in chosen or column not in votes or votes[column].counts.empty:
            continue
        best = votes[column].counts.drop_duplicates("product").set_index("product")["value"]
        unfit = role == "name" and best.str.fullmatch(r"[\d.,-]+").all()  # one more id
        unfit |= votes[column].varies_within_products
        sure = header in LABELS.get(role, LABELS["category"])
        if (role, header) in trusted or column.asked or (not unfit and (sure or votes[column].follows_product)):
            labels[role], chosen[role] = best.reindex(range(len(products))).astype("str").array, column.name
    roles = dict.fromkeys(column.role for column in columns)
    return labels[[role for role in roles if role in chosen]].dropna(how="all"), chosen


def _count_piece(piece: Piece, job: tuple[Sequence[LabelColumn], pa.Array]) -> dict[LabelColumn, _Votes]:
    columns, products = job
    counts: dict[LabelColumn, list[pd.DataFrame]] = {}
    judged: dict[LabelColumn, list[pd.DataFrame]] = {}
    for table in piece.tables:
        places = label_positions(table, columns)
        fields = {f"={column.name}": at for column, at in places.items()}
        for chunk in replace(table, fields=table.fields | fields).chunks(["customer", "product", *fields]):
            ids = parse_ids(chunk.columns["product"], "product")
            row = pc.index_in(ids.text, products).fill_null(-1).to_numpy()[ids.codes]
            for column in places:
                if pa.types.is_nested((raw := chunk.columns[f"={column.name}"]).type):
                    continue
                text, codes = cells.distinct_text(raw)
                filled = ~cells.among(text, cells.NULL_WORDS)[codes]
                kept = filled & (row >= 0)
                pairs, rows = np.unique(row[kept].astype(np.int64) * len(text) + codes[kept], return_counts=True)
                value = text.take(pairs % max(len(text), 1)).to_pandas()
                counted = pd.DataFrame({"product": pairs // max(len(text), 1), "value": value, "rows": rows})
                counts.setdefault(column, []).append(counted)
                if (room := _JUDGED_ROWS - sum(map(len, judged.setdefault(column, [])))) > 0:
                    some = np.flatnonzero(filled)[:room]
                    triples = {
                        "customer": cells.as_text(chunk.columns["customer"].take(some)),
                        "product": ids.text.take(ids.codes[some]),
                        "value": text.take(codes[some]),
                    }
                    judged[column].append(pa.table(triples).to_pandas())
    return {each: _Votes(_leading(pd.concat(counts[each])), _agreement(pd.concat(judged[each]))) for each in counts}


def _leading(counts: pd.DataFrame) -> pd.DataFrame:
    """Each product's commonest values first. Ties go by the alphabet, so the order of rows does not matter."""
    summed = counts.groupby(["product", "value"], as_index=False, sort=False).agg(rows=("rows", "sum"))
    return summed.sort_values(["rows", "value"], ascending=[False, True]).groupby("product").head(_MOST_VALUES)


def _agreement(rows: pd.DataFrame) -> NDArray[np.int64]:
    """A customer's repeat purchases count once, or a name would seem to follow the product that they keep buying."""
    rows, sums = rows[~rows["customer"].isin(cells.NULL_WORDS)].drop_duplicates(), []
    for key in ("product", "customer"):
        commonest = rows.groupby([key, "value"]).size().groupby(level=0).max()
        sums.append([commonest.sum() - len(commonest), len(rows) - len(commonest)])
    return np.array(sums, np.int64)
