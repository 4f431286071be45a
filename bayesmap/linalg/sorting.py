"""Sorting many rows of draws, several times faster than NumPy's argsort.

Each value is rounded to a short key, which two passes of a radix sort put in order. Insertion then mends the ties.
"""

import numpy as np

from bayesmap.linalg.compiler import in_place, summing, u

_LEAST_BITS = 10  # of a digit
_MOST_MOVES = (
    20  # of insertion, for each value. A far outlier ties all other keys, and leaves its row to NumPy.
)


def sorted_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row of a contiguous matrix in order, with any NaN last, and where its values were."""
    ordered, order = np.empty(rows.shape), np.empty(rows.shape, np.uint32)
    bits = min(max(_LEAST_BITS, rows.shape[1].bit_length() // 2 + 3), 15)
    is_sorted = np.zeros(len(rows), bool)
    sort_plain_rows(
        rows, ordered, order, is_sorted, bits, np.empty((4, max(2**bits, rows.shape[1])), np.uint32)
    )
    order[~is_sorted] = np.argsort(rows[~is_sorted], axis=1)
    ordered[~is_sorted] = np.sort(rows[~is_sorted], axis=1)
    return ordered, order


@summing
def _center_and_spread(row: np.ndarray) -> tuple[float, float]:
    """The mean, and the mean distance from it."""
    center = spread = 0.0
    for i in range(u(len(row))):
        center += row[i]
    center /= len(row)
    for i in range(u(len(row))):
        spread += abs(row[i] - center)
    return center, spread / len(row)


@in_place
def sort_plain_rows(
    rows: np.ndarray,
    ordered: np.ndarray,
    order: np.ndarray,
    is_sorted: np.ndarray,
    bits: int,
    scratch: np.ndarray,
) -> None:
    keys, by_low_digit, low_start, high_start = scratch[0], scratch[1], scratch[2], scratch[3]
    total, digits, shift = u(rows.shape[1]), u(2**bits), u(bits)
    mask, half = digits - u(1), 2.0 ** (2 * bits - 1) - 1
    for v in range(len(rows)):
        row, own, own_order = rows[v], ordered[v], order[v]
        center, spread = _center_and_spread(row)
        if not np.isfinite(spread):
            continue
        for i in range(total):
            gap = row[i] - center
            rounded = half * (1 + gap / (spread + abs(gap)))
            keys[i] = np.int32(rounded if rounded > 0 else 0.0)
        for digit in range(digits):
            low_start[digit] = high_start[digit] = 0
        for i in range(total):
            low_start[keys[i] & mask] += 1
            high_start[keys[i] >> shift] += 1
        low = high = u(0)
        for digit in range(digits):
            low_start[digit], low = low, low + low_start[digit]
            high_start[digit], high = high, high + high_start[digit]
        for i in range(total):
            by_low_digit[low_start[keys[i] & mask]] = i
            low_start[keys[i] & mask] += 1
        for i in range(total):
            digit = keys[by_low_digit[i]] >> shift
            own_order[high_start[digit]] = by_low_digit[i]
            high_start[digit] += 1
        moves = u(0)
        for i in range(total):
            place, j = own_order[i], u(i)
            value = row[place]
            while j > u(0) and own[j - u(1)] > value:
                own[j], own_order[j] = own[j - u(1)], own_order[j - u(1)]
                j -= u(1)
            own[j], own_order[j] = value, place
            moves += i - j
            if moves > u(_MOST_MOVES) * total:
                break
        else:
            is_sorted[v] = True
