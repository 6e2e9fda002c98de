"""Telling plain numbers from those that a framework is differentiating."""

from typing import Any

import numpy as np
import pennylane as qml
from autograd.tracer import Box


def is_traced(value: Any) -> bool:
    """Whether converting the value to NumPy would cut a gradient off, or fail."""
    if isinstance(value, float | int | np.ndarray | np.generic):
        return False
    if isinstance(value, Box):
        return True
    interface = qml.math.get_interface(value)
    if interface == "torch":
        import torch

        return value.requires_grad and torch.is_grad_enabled()
    if interface == "jax":
        import jax

        return isinstance(value, jax.core.Tracer)
    return False


def plain(value: Any) -> Any:
    """The value as a NumPy array, unless it is being traced."""
    if is_traced(value):
        return value
    return np.asarray(value.detach().cpu().resolve_conj() if hasattr(value, "detach") else value)


def like(constant: np.ndarray, tensor: Any) -> Any:
    """A constant in the form that can be combined with ``tensor``."""
    if qml.math.get_interface(tensor) == "torch":
        return tensor.new_tensor(constant)
    return constant
