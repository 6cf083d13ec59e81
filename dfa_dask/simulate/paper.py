"""The paper's designs, drawn by thinning, a block of customers at a time."""

import math

import numpy as np
import pyarrow as pa

from dfa_dask.core.window import Clock, Window
from dfa_dask.errors import InputError
from dfa_dask.simulate.designs import PaperDesign
from dfa_dask.simulate.paths import TERMS, Array, Ids, Stream, TruePaths, generator, uniforms

# Half-widths of the uniform draws: levels and loadings, then slopes (C2) or amplitudes (C3).
RANGES = {
    "regular": {"C1": (1.8, 0.0), "C2": (1.6, 3.6), "C3": (1.7, 1.2)},
    "low": {"C1": (1.6, 0.0), "C2": (1.4, 3.2), "C3": (1.5, 1.0)},
}
PAIRS_PER_PART = 2**16
PIECES = 12  # the ceiling on a moving rate is constant on each piece of [0, 1]
CANDIDATES_AT_ONCE = 2**15
MOST_CANDIDATES = 2e8


class PaperSource:
    window = Window(Clock(dated=False), 0.0, 1.0)

    def __init__(self, design: PaperDesign) -> None:
        self.design = design
        self.customers_per_part = max(1, PAIRS_PER_PART // design.products)
        self.n_parts = math.ceil(design.customers / self.customers_per_part)
        reach = RANGES[design.rate][design.pattern][0]
        rng = generator(design.seed, Stream.LOADINGS)
        self.loadings = rng.uniform(-reach, reach, (design.products, design.rank))
        if design.signal == "S2":
            self.loadings[:, -1] /= 2

    def paths(self, customers: Ids) -> TruePaths:
        design = self.design
        reach, motion = RANGES[design.rate][design.pattern]
        draws = uniforms(design.seed, Stream.PATHS, customers, 3 * design.rank)
        level, size, phase = np.split(2 * draws - 1, 3, axis=1)
        terms = np.zeros((len(customers), len(TERMS), design.rank))
        terms[:, 0] = reach * level
        if design.pattern == "C2":
            terms[:, 1] = motion * size
        if design.pattern == "C3":
            terms[:, 2] = motion * size * np.cos(np.pi * phase)
            terms[:, 3] = motion * size * np.sin(np.pi * phase)
        return TruePaths(terms, np.full(len(customers), np.nan))

    def part(self, index: int) -> pa.Table:
        """The events of one block of customers.

        Each customer and block of products has one stream of candidates, at the block's highest rate.
        Each product then keeps a candidate with its own rate over that highest one.
        """
        first = index * self.customers_per_part
        customers = 1 + np.arange(first, min(first + self.customers_per_part, self.design.customers))
        paths, members = self.paths(customers), self._members()
        rng = generator(self.design.seed, Stream.EVENTS, index)
        ceiling = self._log_ceiling(paths)[:, :, members].max(axis=3)  # customers x pieces x blocks
        pieces = ceiling.shape[1]
        expected = np.exp(ceiling) / pieces
        if expected.sum() > MOST_CANDIDATES:
            raise InputError(
                f"At rank {self.design.rank} this design has rates of up to {np.exp(ceiling.max()):.1g} "
                "events a pair, too many to draw. Lower the rank, or use the retail design."
            )
        cells = np.repeat(np.arange(ceiling.size), rng.poisson(expected).ravel())
        block_loadings = self.loadings[members]
        batches = []
        for chunk in np.array_split(cells, len(cells) // CANDIDATES_AT_ONCE + 1):
            row, piece, block = np.unravel_index(chunk, ceiling.shape)
            t = (piece + rng.random(len(chunk))) / pieces
            score = np.einsum("nr,nmr->nm", paths.take(row).each_at(t), block_loadings.take(block, axis=0))
            highest = score.max(axis=1)
            in_stream = np.flatnonzero(rng.random(len(chunk)) < np.exp(highest - ceiling.ravel()[chunk]))
            chance = np.exp(score[in_stream] - highest[in_stream, None])
            product = members[block[in_stream]]
            chance[:, 1:][product[:, 1:] == product[:, :-1]] = 0  # padding
            kept, slot = np.nonzero(rng.random(chance.shape) < chance)
            batches.append((customers[row[in_stream[kept]]], 1 + product[kept, slot], t[in_stream[kept]]))
        columns = [np.concatenate(column) for column in zip(*batches, strict=True)]
        return pa.table(columns, names=["customer", "product", "time"])

    def _members(self) -> Ids:
        """The products of each block, one block a row. A short block repeats its last product."""
        products = self.design.products
        size = round(products ** (1 / 3)) if self.design.dependent else 1
        edges = np.arange(products // size + 1) * products // (products // size)
        return np.minimum(edges[:-1, None] + np.arange(np.diff(edges).max()), edges[1:, None] - 1)

    def _log_ceiling(self, paths: TruePaths) -> Array:
        """A bound on the log rate over each piece of time: customers x pieces x products."""
        pieces = 1 if self.design.pattern == "C1" else PIECES
        score = paths.at(np.linspace(0, 1, pieces + 1)) @ self.loadings.T
        amplitude = np.hypot(paths.terms[:, 2] @ self.loadings.T, paths.terms[:, 3] @ self.loadings.T)
        above_chord = amplitude * (2 * np.pi / pieces) ** 2 / 8
        return np.maximum(score[:, :-1], score[:, 1:]) + above_chord[:, None]
