"""The JAX binary lens against MulensModel: agreement over prior draws, and speed."""

import argparse
import time

import jax
import mpmath
import numpy as np

import glabcjax as gl
from glabcjax.problems.lensing import CLOSEST_DAY, DAYS, DEGREES, light_curve, mulens_curve

mpmath.mp.dps = 60


def precise(params, day):
    """One magnification, from the polynomial's roots in 60 digits."""
    s, q, u0, crossing = (mpmath.mpf(float(params[name])) for name in ("s", "q", "u0", "tE"))
    heavy, light = 1 / (1 + q), q / (1 + q)
    along = -mpmath.mpc((day - CLOSEST_DAY) / crossing, u0) * mpmath.expjpi(
        mpmath.mpf(DEGREES) / 180
    )
    source, z = along - s * heavy, np.polynomial.Polynomial(np.array([0, mpmath.mpc(1)], object))
    d = z * (z + s)
    n = d * source.conjugate() + z * heavy + (z + s) * light
    polynomial = (z - source) * n * (n + d * s) - d * (n * heavy + (n + d * s) * light)
    total = 0
    for root in mpmath.polyroots(list(polynomial.coef[::-1]), maxsteps=500, extraprec=400):
        if abs(root - source - (heavy / (root + s) + light / root).conjugate()) < 1e-25:
            total += 1 / abs(1 - abs(heavy / (root + s) ** 2 + light / root**2) ** 2)
    return float(total)


def compare(count, num_points=13_825):
    space = gl.problems.microlensing(num_points=25).space
    keys = jax.random.split(jax.random.key(0), count)
    params = jax.device_get(
        jax.jit(jax.vmap(lambda key: space.decode(space.sample(key)).position))(keys)
    )
    params["q"] = np.where(np.arange(count) % 10 == 0, np.float32(1e-6), params["q"])
    rows = [{name: values[index] for name, values in params.items()} for index in range(count)]
    curves = jax.jit(jax.vmap(lambda one: light_curve(one, num_points)))
    ours = np.asarray(curves(params))
    mulens_curve(rows[0], num_points)

    began = time.perf_counter()
    curves(params).block_until_ready()
    middle = time.perf_counter()
    theirs = np.array([mulens_curve(row, num_points) for row in rows])
    seconds = middle - began, time.perf_counter() - middle

    gaps, days = abs(ours / theirs - 1), np.linspace(0, DAYS, num_points)
    worst = np.unravel_index(np.argsort(-gaps, axis=None)[:10], gaps.shape)
    exact = np.array([precise(rows[curve], days[point]) for curve, point in zip(*worst)])
    errors = [abs(values[worst] / exact - 1).max() for values in (ours, theirs)]
    return gaps, errors, np.array(seconds) / count


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--curves", type=int, default=200)
    gaps, errors, seconds = compare(parser.parse_args().curves)
    print(
        f"within 1e-4 at {np.mean(gaps <= 1e-4):.5%} of points; the largest gap is {gaps.max():.1e}"
    )
    print(
        f"at the ten largest gaps, off 60 digits: ours {errors[0]:.1e}, MulensModel {errors[1]:.1e}"
    )
    print(
        f"{1e3 * seconds[0]:.2f} ms a curve against {1e3 * seconds[1]:.1f}: "
        f"{seconds[1] / seconds[0]:.0f} times"
    )
