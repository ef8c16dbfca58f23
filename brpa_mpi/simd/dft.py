"""A short Fourier transform in few operations, written out when it is applied to symbols."""

import cmath
import math
from typing import Any


def dft(x: list[Any]) -> list[Any]:
    """y_k = sum_j x_j exp(-2 pi i j k / n), for anything with +, - and * by a complex number."""
    n = len(x)
    if n <= 2:
        return x if n == 1 else [x[0] + x[1], x[0] - x[1]]
    prime = next(p for p in range(2, n + 1) if n % p == 0)
    if prime == n:
        return _odd_dft(x)
    a = math.gcd(n, prime**n)
    if a < n:  # coprime factors need no twiddles (Good and Thomas)
        b = n // a
        rows = [dft([x[(b * i + a * j) % n] for j in range(b)]) for i in range(a)]
        columns = [dft(list(column)) for column in zip(*rows, strict=True)]
        return [columns[k % b][k % a] for k in range(n)]
    a = 4 if n == 16 else prime  # Cooley and Tukey
    b, rows = n // a, [dft(x[i::a]) for i in range(a)]
    columns = [dft([row[k] * _root(i * k, n) for i, row in enumerate(rows)]) for k in range(b)]
    return [columns[k % b][k // b] for k in range(n)]


def _odd_dft(x: list[Any]) -> list[Any]:
    """x_j and x_(n-j) share a cosine and a sine."""
    n, half = len(x), range(1, len(x) // 2 + 1)
    sums, differences = [x[j] + x[-j] for j in half], [x[j] - x[-j] for j in half]
    y = [sum(sums, x[0])] * n
    for k in half:
        even = sum((s * _root(j * k, n).real for j, s in enumerate(sums, 1)), x[0])
        first, *others = (d * _root(j * k, n).imag for j, d in enumerate(differences, 1))
        odd = sum(others, first) * 1j
        y[k], y[-k] = even + odd, even - odd
    return y


def _root(k: int, n: int) -> complex:
    """exp(-2 pi i k / n), exact on the axes."""
    return (1, -1j, -1, 1j)[4 * k // n % 4] if 4 * k % n == 0 else cmath.rect(1, -math.tau * k / n)
