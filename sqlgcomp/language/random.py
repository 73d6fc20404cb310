"""A counter-based random number generator, in plain integer SQL.

A number depends only on its key (seed, purpose, replicate, person) and its counter (period,
stream), never on row order or threads. DuckDB's own hash() correlates between periods, and its
random() depends on threads. Values are masked to 31 bits, so that no product overflows a signed
64-bit integer in any engine, and a key is two such halves, so that large cohorts do not collide.
"""

from dataclasses import dataclass
from hashlib import blake2b

from sqlgcomp.language.layers import Layers
from sqlgcomp.language.tree import Expr, integer, sql

_MASK = 2**31 - 1
_SPREAD = {"high": (1_343_714_438, 2**31 - 1), "low": (950_706_376, 2**31 - 19)}


def _constant(*labels: object) -> Expr:
    digest = blake2b(repr(labels).encode(), digest_size=4).digest()
    return integer(int.from_bytes(digest) & _MASK)


def _salt(seed: int | Expr, purpose: str, half: str) -> Expr:
    """Mix the seed into half of a key. It is plain arithmetic, as a macro gets its seed in SQL."""
    multiplier, prime = _SPREAD[half]
    # The default seed, 1, adds nothing. The two primes tell apart all seeds below about 2^62.
    if isinstance(seed, int):
        spread = integer((seed ^ 1) % prime * multiplier % prime)
    else:
        spread = sql(f"(xor({{0}}, 1) % {prime} * {multiplier} % {prime})", _bigint(seed))
    return _xor(_constant(1, purpose, half), spread)


def _xor(a: Expr, b: Expr) -> Expr:
    return sql("xor({0}, {1})", a, b)


def _scramble(x: Expr, multiplier: int) -> Expr:
    """Xor-shift, then multiply by an odd number: a bijection on 31 bits."""
    return sql(f"((xor({{0}}, {{0}} >> 15) * {multiplier}) & {_MASK})", x)


def _mix(x: Expr, layers: Layers) -> Expr:
    return layers.let(_scramble(layers.let(_scramble(layers.let(x), 0x2C1B3C6D)), 0x297A2D39))


def _bigint(x: Expr) -> Expr:
    return sql("CAST({0} AS BIGINT)", x)


@dataclass(frozen=True)
class Key:
    """62 well-mixed bits. Each step of mixing is a column of `layers`, computed once."""

    high: Expr
    low: Expr
    layers: Layers

    @classmethod
    def of(
        cls, layers: Layers, seed: int | Expr, purpose: str, person: Expr, replicate: Expr
    ) -> "Key":
        """A person's key in a replicate. It is a Feistel network, so no two keys are the same."""
        high = _mix(_xor(_bigint(person), _salt(seed, purpose, "high")), layers)
        low = _mix(_xor(_xor(_bigint(replicate), _salt(seed, purpose, "low")), high), layers)
        return cls(_mix(_xor(high, low), layers), low, layers)

    def at(self, time: Expr) -> "Key":
        """The key of one period."""
        return Key(_mix(_xor(self.high, _bigint(time)), self.layers), self.low, self.layers)

    def uniform(self, stream: str) -> Expr:
        """A number strictly between 0 and 1. Each named stream is independent of the others."""
        start = self.layers.let(_xor(self.high, _constant(stream)))
        middle = self.layers.let(_xor(_scramble(start, 0x6EED0E9D), self.low))
        bits = _scramble(self.layers.let(_scramble(middle, 0x2C1B3C6D)), 0x297A2D39)
        return self.layers.let((bits + 0.5) * 2.0**-31, f"A random number, for {stream}.")
