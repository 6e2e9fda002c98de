"""Truncated power series in the noise strength. The first axis is the power."""

from collections.abc import Callable

import numpy as np

Product = Callable[[np.ndarray, np.ndarray], np.ndarray]


def multiply(left: np.ndarray, right: np.ndarray, times: Product = np.multiply) -> np.ndarray:
    """The product of two series, cut at the length of ``right``."""
    result = times(left[:1], right)
    for power in range(1, min(len(left), len(right))):
        result[power:] += times(left[power : power + 1], right[:-power])
    return result


def exponential(series: np.ndarray) -> np.ndarray:
    result = np.exp(series)
    for power in range(1, len(series)):
        steps = np.arange(1, power + 1)
        result[power] = steps @ (series[steps] * result[power - steps]) / power
    return result


def logarithm(series: np.ndarray) -> np.ndarray:
    result = np.zeros(series.shape)
    result[0] = np.log(series[0])
    for power in range(1, len(series)):
        steps = np.arange(1, power)
        known = steps @ (result[steps] * series[power - steps]) / power
        result[power] = (series[power] - known) / series[0]
    return result
