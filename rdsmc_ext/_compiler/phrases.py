"""Finds the stretches of a token sequence that repeat, by pair merging (Larsson and Moffat 2000)."""

from __future__ import annotations

import numpy as np

from .ir import PART

_FEWEST = 4  # occurrences of a phrase, and times that a stretch must shrink
_SHORTEST = 200  # tokens in a stretch. A shorter one is better fused with its neighbours
_COPIED = 64  # tokens that may be spelt twice, to save a call at each occurrence


def repeats(tokens: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cuts the sequence into pieces. Gives each one's start, and a label that equal pieces share."""
    labels, lengths = _merged(tokens)
    sizes = lengths[labels]
    starts = np.cumsum(sizes) - sizes
    kept = np.bincount(labels)[labels] >= _FEWEST
    edges = np.flatnonzero(np.diff(kept, prepend=False, append=False))
    for begin, end in edges.reshape(-1, 2).tolist():
        total = sizes[begin:end].sum()
        if total < _SHORTEST or total < _FEWEST * lengths[np.unique(labels[begin:end])].sum():
            kept[begin:end] = False
    labels = np.where(kept, labels, len(lengths) + np.arange(len(labels)))
    first = kept | np.append(True, kept[:-1])  # what lies between two stretches is one piece
    return starts[first], labels[first]


def _merged(symbols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sequence in phrases, and each phrase's length. No phrase is merged with itself."""
    lengths = np.ones(symbols.max() + 1, dtype=np.int64)
    while True:
        counts = np.bincount(symbols, minlength=len(lengths))
        pairs, pair_at, often = np.unique(
            symbols[:-1] * len(lengths) + symbols[1:], return_inverse=True, return_counts=True
        )
        left, right = np.divmod(pairs, len(lengths))
        joined = lengths[left] + lengths[right]
        worth = (often >= _FEWEST) & (left != right) & (joined <= PART)
        for side in (left, right):
            worth &= lengths[side] * (counts[side] - often) <= _COPIED * often
        chosen, lefts, rights = [], set(), set()
        for pair in sorted(np.flatnonzero(worth).tolist(), key=lambda pair: -often[pair]):
            if left[pair] not in rights and right[pair] not in lefts:  # so that none overlap
                chosen.append(pair)
                lefts.add(left[pair])
                rights.add(right[pair])
        if not chosen:
            return symbols, lengths
        names = np.full(len(pairs), -1)
        names[chosen] = len(lengths) + np.arange(len(chosen))
        new = np.append(names[pair_at], -1)
        symbols = np.where(new < 0, symbols, new)[np.append(True, new[:-1] < 0)]
        lengths = np.append(lengths, joined[chosen])
