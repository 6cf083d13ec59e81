"""Draws each product's Poisson count at rates exp(θ·a) without computing every product's rate."""

import copy
import heapq

import numpy as np

from dfa_dask.simulate.paths import Array, Ids

BOXES_PER_FACTOR = 16


class ProductBoxes:
    """Products in boxes of similar loadings. A box's corners bound its rates; thinning does the rest.

    `centre` and `spread` describe the factors to come. They affect only the speed.
    """

    def __init__(self, loadings: Array, centre: Array, spread: Array) -> None:
        boxes = _split(loadings, centre, spread)
        self.loadings = loadings
        self.members = np.concatenate(boxes)
        self.sizes = np.array([len(box) for box in boxes])
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.weights = self.sizes.astype(np.float64)
        self.edges: Array | None = None  # running total of the members' weights, unless all are 1
        self.low = np.array([loadings[box].min(axis=0) for box in boxes])
        self.high = np.array([loadings[box].max(axis=0) for box in boxes])

    def weighted(self, weights: Array) -> "ProductBoxes":
        """The same boxes, with each product's rate times a positive weight. Weights waste no candidates."""
        boxes = copy.copy(self)
        boxes.weights = np.add.reduceat(weights[self.members], self.starts)
        boxes.edges = np.concatenate([[0], np.cumsum(weights[self.members])])
        return boxes

    def draw(self, factors: Array, exposure: Array, damping: Array, rng: np.random.Generator) -> tuple[Ids, Ids]:
        """Rows of `factors` and products, one pair an event, in the order of the rows.

        Row i and product j have mean count exposure_i exp(θ_i·a_j − damping_j), for damping ≥ 0.
        """
        ceiling = np.maximum(factors, 0) @ self.high.T + np.minimum(factors, 0) @ self.low.T
        mass = np.cumsum(np.exp(ceiling) * self.weights * exposure[:, None])
        # A unit Poisson process along the summed mass falls into each row and box at the right rate.
        points = np.sort(rng.random(rng.poisson(mass[-1]))) * mass[-1]
        cell = np.searchsorted(mass, points)
        row, box = np.divmod(cell, len(self.sizes))
        product = self._pick(box, rng)
        score = np.einsum("nr,nr->n", factors.take(row, axis=0), self.loadings.take(product, axis=0))
        keep = rng.random(len(cell)) < np.exp(score - damping[product] - ceiling.ravel()[cell])
        return row[keep], product[keep]

    def _pick(self, box: Ids, rng: np.random.Generator) -> Ids:
        """A member of each box, in proportion to its weight."""
        start, along = self.starts[box], rng.random(len(box)) * self.weights[box]
        if self.edges is None:
            return self.members[start + along.astype(np.int64)]
        place = np.searchsorted(self.edges, self.edges[start] + along, side="right") - 1
        return self.members[np.minimum(place, start + self.sizes[box] - 1)]


def _split(loadings: Array, centre: Array, spread: Array) -> list[Ids]:
    """Halve, again and again, the box that would waste the most candidates."""
    reach = np.hypot(centre, spread)

    def entry(box: Ids) -> tuple[float, int, Ids]:
        low, high = loadings[box].min(axis=0), loadings[box].max(axis=0)
        waste = len(box) * np.exp(centre @ (low + high) / 2) * np.expm1(reach @ (high - low) / 2)
        return -waste, int(box[0]), box

    # Start from each product's main taste and its sign: at high rank halving alone is slow to find them.
    main = np.argmax(np.abs(loadings) * (centre == 0), axis=1)
    aisle = 2 * main + (loadings[np.arange(len(loadings)), main] > 0)
    heap = sorted(entry(np.flatnonzero(aisle == each)) for each in np.unique(aisle))
    while len(heap) < BOXES_PER_FACTOR * loadings.shape[1] and heap[0][0] < 0:
        box = heapq.heappop(heap)[2]
        side = loadings[box, np.argmax(reach * np.ptp(loadings[box], axis=0))]
        lower = side < (side.min() + side.max()) / 2
        heapq.heappush(heap, entry(box[lower]))
        heapq.heappush(heap, entry(box[~lower]))
    return [box for _, _, box in heap]
