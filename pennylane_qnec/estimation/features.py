"""What each shot says about each word, once readout errors and folded noise are undone.

Both corrections act on one bit at a time, so a word is corrected factor by factor, and no matrix
over all outcomes is needed.
"""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ..algebra import series
from ..algebra.decay import Decay, Order, on_outcomes
from ..algebra.pauli import confusion
from ..circuits.ir import Wire
from ..noise.model import Misread
from .arrays import contract
from .words import Word, outcome_values

Column = tuple[Wire, str, Misread, Decay | None]  # a measured wire, its axis, and what to undo on it
_CHUNK = 2**22
_LARGEST_TABLE = 2**16


class Features:
    """Features have the axes (variant, word), and word 0 is the identity.

    Variant 0 is the word as read. Variant 1 has readout errors undone. The others are what folding
    adds: one for each power of the noise, or a single exact one for order "all".
    """

    def __init__(self, columns: tuple[Column, ...], words: tuple[Word, ...], order: Order) -> None:
        self._columns, self._words, self._order = columns, words, order
        self.shape = (3 if order == "all" else order + 2, len(words) + 1)
        self.size = self.shape[0] * self.shape[1]
        self.bits = len(columns)
        symbols = [dict(word) for word in words]
        self._factors = []
        for wire, letter, misread, fold in columns:
            rows = [index + 1 for index, word in enumerate(symbols) if wire in word]
            values = np.array([outcome_values(symbols[row - 1][wire]) for row in rows]).T
            unfold = on_outcomes(fold.inverse(order), letter) if fold else self._nothing_folded()
            if order == "all":
                unfold = np.concatenate([np.eye(2)[None], unfold])
            corrected = (unfold @ np.linalg.inv(confusion(misread))).swapaxes(1, 2) @ values
            self._factors.append((rows, np.concatenate([values[None], corrected])))

    def _nothing_folded(self) -> np.ndarray:
        return np.eye(1 if self._order == "all" else self._order + 1, 1)[:, :, None] * np.eye(2)

    def of(self, bits: np.ndarray) -> np.ndarray:
        """The flattened features of each row of bits."""
        features = np.ones((self.shape[0], len(bits), self.shape[1]))
        if self._order != "all":
            features[2:] = 0
        for column, (rows, table) in zip(bits.T, self._factors, strict=True):
            known, factor = features[:, :, rows], table[:, column]
            product = known * factor
            if self._order != "all":
                product[1:] = series.multiply(known[1:], factor[1:])
            features[:, :, rows] = product
        if self._order == "all":
            features[2] -= features[1]
        return features.swapaxes(0, 1).reshape(len(bits), -1)

    def summed(self, bits: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """``weights @ of(bits)``, in bounded memory."""
        step = max(_CHUNK // self.size, 1)
        parts = (weights[:, at : at + step] @ self.of(bits[at : at + step]) for at in range(0, len(bits), step))
        return sum(parts, np.zeros((len(weights), self.size)))

    def means(self, xp: Any, distributions: Any) -> Any:
        """The mean features under distributions over all outcomes, along the last axis."""
        if self.size << self.bits <= _LARGEST_TABLE:
            return contract(xp, distributions, self._table, [[-1], [0]])
        # A word is one on the first wires times one on the last, and there are far fewer of those.
        (first, first_index), (last, last_index) = self._halves
        tensor = xp.reshape(distributions, (-1, 2**first.bits, 2**last.bits))
        for half in (first, last):
            tensor = contract(xp, tensor, half._table.reshape(-1, *half.shape), [[1], [0]])
        tensor = contract(xp, tensor, self._variant_products(), [[1, 3], [1, 2]])
        picked = xp.reshape(tensor, (-1, first.shape[1] * last.shape[1], self.shape[0]))
        picked = picked[:, first_index * last.shape[1] + last_index]
        return xp.reshape(xp.transpose(picked, (0, 2, 1)), (*xp.shape(distributions)[:-1], self.size))

    @cached_property
    def _table(self) -> np.ndarray:
        return self.of(bits_of(np.arange(2**self.bits), self.bits))

    @cached_property
    def _halves(self) -> list[tuple["Features", np.ndarray]]:
        """The features of each half of the wires, and where each of our words finds its factor there."""
        halves = []
        for columns in (self._columns[: self.bits // 2], self._columns[self.bits // 2 :]):
            wires = {column[0] for column in columns}
            known: dict[Word, int] = {(): 0}
            index = [known.setdefault(tuple(f for f in word if f[0] in wires), len(known)) for word in self._words]
            halves.append((Features(columns, tuple(known)[1:], self._order), np.array([0, *index])))
        return halves

    def _variant_products(self) -> np.ndarray:
        """Which variant of a word each pair of its factors' variants adds to."""
        count = self.shape[0]
        products = np.zeros((count, count, count))
        products[0, 0, 0] = 1
        for first, last in np.ndindex(count - 1, count - 1):
            if first + last < count - 1 or self._order == "all":
                products[1 + min(first + last, count - 2), 1 + first, 1 + last] = 1
        return products

    def spread(self, word: int) -> float:
        """The largest standard deviation that one shot can give a word, with readout errors undone."""
        factors = [table[1, :, rows.index(word + 1)] for rows, table in self._factors if word + 1 in rows]
        is_projector = all(min(factor) > -0.5 for factor in factors)
        return float(np.prod([np.abs(factor).max() for factor in factors])) / (2 if is_projector else 1)

    def mixing(self, rows: int) -> np.ndarray:
        """How a group's rows and these variants add up to shares: raw, readout, order 1, order 2, …"""
        mixing = np.zeros((rows + 1, rows, self.shape[0]))
        mixing[0, 0, 0], mixing[1, 0, 0], mixing[1, 0, 1] = 1, -1, 1
        for order in range(1, rows):
            if self._order == "all":
                mixing[order + 1, order, 1:] = mixing[2, 0, 2] = 1
            else:
                mixing[order + 1, order - np.arange(order + 1), 1 + np.arange(order + 1)] = 1
        return mixing


features_for = lru_cache(maxsize=64)(Features)


def bits_of(outcomes: np.ndarray, width: int) -> np.ndarray:
    return (outcomes[:, None] >> np.arange(width)[::-1]) & 1


def outcomes_of(bits: np.ndarray) -> np.ndarray:
    return bits @ (1 << np.arange(bits.shape[-1])[::-1])
