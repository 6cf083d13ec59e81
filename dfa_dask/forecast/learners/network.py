"""A small multilayer perceptron that corrects the log odds of a logistic regression, trained by Adam."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from dfa_dask.numerics.arrays import Array

_WIDTHS = (48, 24)
_BATCH = 512
_EPOCHS, _MOST_STEPS = 4, 2500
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
        return _forward(_layers(self.parameters, design.shape[1]), design)[-1][:, 0]

    def gradient(self, design: Array, outcome: Array, weight: Array, offset: Array) -> Array:
        """Of the weighted logistic loss."""
        gradient = np.empty_like(self.parameters)
        layers, slots = _layers(self.parameters, design.shape[1]), _layers(gradient, design.shape[1])
        *inputs, output = _forward(layers, design)
        error = (weight * (expit(offset + output[:, 0]) - outcome))[:, None]
        for depth in reversed(range(len(layers))):
            slots[depth][0][:], slots[depth][1][:] = inputs[depth].T @ error, np.ones(len(error), error.dtype) @ error
            if depth:
                error = np.dot(error, layers[depth][0].T)
                error *= inputs[depth] > 0
        return gradient

    def trained(self, design: Array, outcome: Array, weight: Array, offset: Array) -> "Network":
        """The learning rate falls to zero, which averages out the noise of the batches."""
        network, random = Network(self.parameters.copy()), np.random.default_rng(0)
        parameters, steps = network.parameters, min(_EPOCHS * len(design) // _BATCH + 1, _MOST_STEPS)
        order = np.concatenate([random.permutation(len(design)) for _ in range(steps * _BATCH // len(design) + 1)])
        mean, square = np.zeros_like(parameters), np.zeros_like(parameters)
        for step, rows in enumerate(order[: steps * _BATCH].reshape(steps, _BATCH), 1):
            gradient = network.gradient(design.take(rows, axis=0), outcome[rows], weight[rows], offset[rows])
            gradient += 1e-12  # or the moments of an idle unit would become subnormal, which is slow
            mean += 0.1 * (gradient - mean)
            square += 0.01 * (gradient**2 - square)
            rate = _LEARNING_RATE * min(step / 20, 1) * (1 - (step - 1) / steps)
            parameters -= rate * (mean / (np.sqrt(square / (1 - 0.99**step)) + 1e-6) + _WEIGHT_DECAY * parameters)
        return network


def _layers(parameters: Array, inputs: int) -> list[tuple[Array, Array]]:
    """Views of each layer's weights and biases."""
    layers, at = [], 0
    for before, after in itertools.pairwise((inputs, *_WIDTHS, 1)):
        block = parameters[at : at + (before + 1) * after].reshape(before + 1, after)
        layers.append((block[:-1], block[-1]))
        at += block.size
    return layers


def _forward(layers: list[tuple[Array, Array]], design: Array) -> list[Array]:
    values = [design]
    for depth, (weights, biases) in enumerate(layers, 1):
        value = values[-1] @ weights
        value += biases
        values.append(np.maximum(value, 0, out=value) if depth < len(layers) else value)
    return values
