"""The magnification of a point source by two point masses. Call it with 64-bit floats enabled.

The images are among the five roots of a polynomial, found together by Aberth's method. The origin
is at the lighter mass, which keeps its images accurate at mass ratios of 1e-6.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

MOST_ITERATIONS = 60
TOLERANCE = 1e-4  # of the last step, relative; convergence is cubic


class Complex(NamedTuple):
    """Two real arrays. XLA vectorises these, and not its own complex numbers."""

    re: Any
    im: Any

    def __add__(self, other: Any) -> "Complex":  # type: ignore[override]
        if isinstance(other, Complex):
            return Complex(self.re + other.re, self.im + other.im)
        return Complex(self.re + other, self.im)

    def __sub__(self, other: Any) -> "Complex":
        return self + other * -1

    def __mul__(self, other: Any) -> "Complex":  # type: ignore[override]
        if isinstance(other, Complex):
            re = self.re * other.re - self.im * other.im
            return Complex(re, self.re * other.im + self.im * other.re)
        return Complex(self.re * other, self.im * other)

    def conj(self) -> "Complex":
        return Complex(self.re, -self.im)

    def norm(self) -> Any:
        return self.re**2 + self.im**2

    def inverse(self) -> "Complex":
        return self.conj() * (1 / (self.norm() + 1e-300))

    def sqrt(self) -> "Complex":
        root = jnp.sqrt((jnp.sqrt(self.norm()) + abs(self.re)) / 2) + 1e-150
        other = self.im / (2 * root)
        right = self.re >= 0
        return Complex(jnp.where(right, root, other), jnp.where(right, other, root))


def magnification(x: Array, y: Array, separation: Array, ratio: Array) -> Array:
    """For sources at (x, y) from the centre of mass, with the mass `ratio` towards positive x."""
    heavy = 1 / (1 + ratio)
    light = ratio / (1 + ratio)
    source = Complex(x - separation * heavy, y + 1e-12)  # never exactly on a mass
    lens = source, separation, heavy, light

    def unsettled(carry: Any) -> Array:
        count, z, last = carry
        moving = (z - last).norm() > TOLERANCE**2 * jnp.minimum(z.norm(), (z + separation).norm())
        return (count < MOST_ITERATIONS) & jnp.any(moving)

    def iterate(carry: Any) -> Any:
        count, z, _ = carry
        value, slope = _polynomial(z, *lens)
        repulsion = sum(((z - other).inverse() for other in _others(z)), Complex(0, 0))
        return count + 1, z - value * (slope - value * repulsion).inverse(), z

    first = _guess(*lens)
    z = jax.lax.while_loop(unsettled, iterate, (0, first, first * 2))[1]

    # The lens equation maps a true image to itself, and each of two false roots to the other.
    to_heavy = (z + separation).inverse()
    to_light = z.inverse()
    mapped = source + (to_heavy * heavy + to_light * light).conj()
    real = jnp.ones(z.re.shape, bool)
    for other in _others(z):
        real &= (mapped - z).norm() < (mapped - other).norm()
    shear = to_heavy * to_heavy * heavy + to_light * to_light * light
    return sum(jnp.where(real, 1 / abs(1 - shear.norm()), 0))  # type: ignore[return-value]


def _polynomial(z: Complex, source: Complex, s: Any, heavy: Any, light: Any) -> tuple[Any, Any]:
    """Its value and slope, in factors. The lens equation gives conj(z) = n / d."""
    d = z * (z + s)
    d_slope = z * 2 + s
    n = source.conj() * d + z + light * s
    n_slope = source.conj() * d_slope + 1
    m = n + d * s
    m_slope = n_slope + d_slope * s
    k = n + d * (light * s)
    k_slope = n_slope + d_slope * (light * s)
    gap = z - source
    both = n * m
    slope = both + gap * (n_slope * m + n * m_slope) - d_slope * k - d * k_slope
    return gap * both - d * k, slope


def _guess(source: Complex, s: Any, heavy: Any, light: Any) -> Complex:
    """The roots for a small mass ratio, each nudged so that no symmetry traps the iteration."""
    u = source + s
    spread = jnp.sqrt(1 + 4 * heavy / u.norm())
    major, minor = (u * ((1 + sign * spread) / 2) - s for sign in (1, -1))
    faint = (source + heavy / s).inverse().conj() * -light
    # The false roots are near those of n.
    a = source.conj()
    b = source.conj() * s + 1
    root = (b * b - a * (4 * light * s)).sqrt()
    half = (b + root * jnp.where((b * root.conj()).re < 0, -1, 1)) * -0.5
    roots = major, minor, faint, half * a.inverse(), half.inverse() * (light * s)
    nudged = [z * Complex(1, 1e-5 * (index + 1)) for index, z in enumerate(roots)]
    return Complex(*map(jnp.stack, zip(*nudged)))


def _others(z: Complex) -> list[Complex]:
    twice = Complex(*(jnp.concatenate([part, part]) for part in z))
    twice = jax.lax.optimization_barrier(twice)  # plain slices of it vectorise; a roll does not
    return [Complex(*(part[shift : shift + 5] for part in twice)) for shift in range(1, 5)]
