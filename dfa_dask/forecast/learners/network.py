"""A small multilayer perceptron that corrects the log odds of a logistic regression, trained by Adam."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dfa_dask.numerics.arrays import Array
from dfa_dask.numerics.jit import kernel, plain

_WIDTHS = (48, 24)
_BATCH = 512
_EPOCHS = 4
_LEARNING_RATE, _WEIGHT_DECAY = 6e-3, 0.3


@dataclass(frozen=True)
class Network:
    """Rectified layers. All weights and biases are in one vector, layer after layer."""

    parameters: Array

    @staticmethod
    def initial(inputs: int) -> "Network":
        """Its output is zero, so training starts from the regression."""
        sizes = itertools.pairwise((inputs, *_WIDTHS, 1))
        parameters = np.zeros(sum((before + 1) * after for before, after in sizes), np.float32)
        random = np.random.default_rng(0)
        for weights, _ in _layers(parameters, inputs)[:-1]:
            weights[:] = random.normal(0, len(weights) ** -0.5, weights.shape)
        return Network(parameters)

    def __call__(self, design: Array) -> Array:
        *hidden, (weights, bias) = _layers(self.parameters, design.shape[1])
        for inner, biases in hidden:
            design = design @ inner
            design += biases
            np.maximum(design, 0, out=design)
        return design @ weights[:, 0] + bias

    def trained(self, design: Array, outcome: Array, weight: Array, offset: Array, most_steps: int) -> "Network":
        """The learning rate falls to zero, which averages out the noise of the batches."""
        parameters, random = self.parameters.copy(), np.random.default_rng(0)
        steps = min(_EPOCHS * len(design) // _BATCH + 1, most_steps)
        order = np.concatenate([random.permutation(len(design)) for _ in range(steps * _BATCH // len(design) + 1)])
        rows = (plain(array, np.float32) for array in (design, outcome, weight, offset))
        _train(parameters, *rows, order[: steps * _BATCH].reshape(steps, _BATCH))
        return Network(parameters)


# These are compiled because in NumPy the steps are so small that two trainings would queue for the interpreter.
@kernel
def _train(
    parameters: NDArray, design: NDArray, outcome: NDArray, weight: NDArray, offset: NDArray, batches: NDArray
) -> None:
    gradient, mean, square = np.zeros_like(parameters), np.zeros(len(parameters)), np.zeros(len(parameters))
    batch, labels = np.empty((_BATCH, design.shape[1]), np.float32), np.empty((3, _BATCH), np.float32)
    for step in range(1, len(batches) + 1):
        for at in range(_BATCH):
            row = batches[step - 1, at]
            labels[0, at], labels[1, at], labels[2, at] = outcome[row], weight[row], offset[row]
            for column in range(design.shape[1]):
                batch[at, column] = design[row, column]
        fill_gradient(parameters, batch, labels[0], labels[1], labels[2], gradient)
        rate, debias = _LEARNING_RATE * min(step / 20, 1) * (1 - (step - 1) / len(batches)), 1 / (1 - 0.99**step)
        for at in range(len(parameters)):
            mean[at] += 0.1 * (gradient[at] - mean[at])
            square[at] += 0.01 * (gradient[at] ** 2 - square[at])
            parameters[at] -= rate * (mean[at] / (np.sqrt(square[at] * debias) + 1e-6) + _WEIGHT_DECAY * parameters[at])


@kernel
def fill_gradient(
    parameters: NDArray, design: NDArray, outcome: NDArray, weight: NDArray, offset: NDArray, gradient: NDArray
) -> None:
    """Of the weighted logistic loss."""
    second = (design.shape[1] + 1) * _WIDTHS[0]  # where the layers' parameters begin
    third = second + (_WIDTHS[0] + 1) * _WIDTHS[1]
    lower = _rectified(design, parameters[:second])
    upper = _rectified(lower, parameters[second:third])
    last, slots = parameters[third:], gradient[third:]
    score, error = np.dot(upper, last[:-1]), np.empty_like(upper)
    for row in range(len(design)):
        score[row] = weight[row] * (1 / (1 + np.exp(-offset[row] - score[row] - last[-1])) - outcome[row])
        for unit in range(upper.shape[1]):
            error[row, unit] = score[row] * last[unit]
    np.dot(score, upper, slots[:-1])
    slots[-1] = score.sum()
    _back(lower, upper, error, gradient[second:third])
    error = np.dot(error, parameters[second : third - _WIDTHS[1]].reshape(_WIDTHS).T)
    _back(design, lower, error, gradient[:second])


@kernel
def _rectified(inputs: NDArray, layer: NDArray) -> NDArray:
    block = layer.reshape(inputs.shape[1] + 1, -1)
    values, biases, zero = np.dot(inputs, block[:-1]), block[-1], layer.dtype.type(0)
    for row in range(len(values)):
        for unit in range(len(biases)):
            values[row, unit] = max(values[row, unit] + biases[unit], zero)
    return values


@kernel
def _back(inputs: NDArray, outputs: NDArray, error: NDArray, slots: NDArray) -> None:
    """Fill a layer's gradient. `error` comes for its outputs, and is left for its sums."""
    block, zero = slots.reshape(inputs.shape[1] + 1, -1), slots.dtype.type(0)
    biases = block[-1]
    for unit in range(len(biases)):
        biases[unit] = 0
    for row in range(len(error)):
        for unit in range(len(biases)):
            kept = error[row, unit] if outputs[row, unit] > 0 else zero
            error[row, unit] = kept
            biases[unit] += kept
    np.dot(inputs.T, error, block[:-1])


def _layers(parameters: Array, inputs: int) -> list[tuple[Array, Array]]:
    """Views of each layer's weights and biases."""
    layers, at = [], 0
    for before, after in itertools.pairwise((inputs, *_WIDTHS, 1)):
        block = parameters[at : at + (before + 1) * after].reshape(before + 1, after)
        layers.append((block[:-1], block[-1]))
        at += block.size
    return layers
