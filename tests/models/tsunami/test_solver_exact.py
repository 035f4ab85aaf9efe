"""Both schemes against exact solutions of the shallow-water equations."""

import numpy as np
import pytest
from mlmc_dask_models.tsunami.solver import (
    AderDG,
    Basin,
    FiniteVolume,
    UnlimitedAderDG,
    cell_centres,
)
from scipy.optimize import brentq

G = 9.81
both_schemes = pytest.mark.parametrize("scheme", [FiniteVolume, AderDG])


def averages(function, extent, shape):
    """Cell averages of `function(x, y)`, by Gauss's rule with 3 x 3 points."""
    x, y = cell_centres(extent, shape)
    dx, dy = x[1] - x[0], y[1] - y[0]
    rule = list(zip(*np.polynomial.legendre.leggauss(3), strict=True))
    return sum(
        wx * wy / 4 * np.asarray(function(*np.meshgrid(x + px * dx / 2, y + py * dy / 2)))
        for px, wx in rule
        for py, wy in rule
    )


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def dam_break(x, t, upstream, downstream):
    """Stoker's depth, or Ritter's if the bed is dry; and the speed of the front."""
    c = np.sqrt(G * upstream)
    fan = np.clip((2 * c - x / t) / 3, 0, c) ** 2 / G
    if downstream == 0:
        return fan, 2 * c

    def behind_the_bore(h):
        return (h - downstream) * np.sqrt(G * (h + downstream) / (2 * h * downstream))

    h = brentq(lambda h: 2 * (c - np.sqrt(G * h)) - behind_the_bore(h), downstream, upstream)
    bore = h * behind_the_bore(h) / (h - downstream)
    return np.where(x < bore * t, np.maximum(fan, h), downstream), bore


def run_dam_break(scheme, cells, downstream, along_y=False):
    x, _ = cell_centres((-10, 10, 0, 1), (10, cells))
    surface = np.tile(np.where(x < 0, 1.0, downstream), (10, 1))
    if along_y:
        simulation = scheme(Basin(np.zeros((cells, 10)), (0, 5, -10, 10)), surface.T)
    else:
        simulation = scheme(Basin(np.zeros((10, cells)), (-10, 10, 0, 5)), surface)
    simulation.run(1.2)
    return x, simulation


@both_schemes
@pytest.mark.parametrize("downstream", [0.2, 0.0])
@pytest.mark.parametrize("along_y", [False, True])
def test_dam_break_converges_to_the_exact_depth(scheme, downstream, along_y):
    errors = []
    for cells in 200, 800:
        x, simulation = run_dam_break(scheme, cells, downstream, along_y)
        depth = simulation.fields().depth
        depth = depth.T if along_y else depth
        exact, _ = dam_break(x, 1.2, 1.0, downstream)
        errors.append(np.abs(depth - exact).mean() / exact.mean())
        assert downstream - 0.01 <= depth.min() and depth.max() <= 1.01
    # A discontinuity limits any scheme to first order.
    assert errors[1] < 0.002 and errors[1] < errors[0] / 3


def test_momentum_is_conserved_across_limited_cells():
    x, simulation = run_dam_break(AderDG, 200, 0.2)
    momentum = simulation.fields().x_flow.mean(axis=0).sum() * (x[1] - x[0])
    assert simulation.limited_steps.any()
    assert momentum == pytest.approx(1.2 * G * (1.0**2 - 0.2**2) / 2, rel=1e-9)


def test_the_limiter_follows_the_bore_and_leaves_the_rest_alone():
    x, simulation = run_dam_break(AderDG, 400, 0.2)
    before = simulation.limited_steps
    simulation.run(1.5)
    limited = x[2::5][(simulation.limited_steps > before).any(axis=0)]
    _, bore = dam_break(x, 1.5, 1.0, 0.2)
    two_cells = 0.5
    assert len(limited) >= 3
    assert limited.min() > 1.2 * bore - two_cells and limited.max() < 1.5 * bore + two_cells


@both_schemes
def test_thackers_bowl(scheme):
    """A tilted plane of water circles in a paraboloid, wetting and drying all the way round."""
    extent, centre_depth, offset = (-2, 2, -2, 2), 0.1, 0.5
    omega = np.sqrt(2 * G * centre_depth)
    end = 1.25 * 2 * np.pi / omega  # not a whole period, which doing nothing would also pass

    def depth(x, y, t):
        squared = (x - offset * np.cos(omega * t)) ** 2 + (y - offset * np.sin(omega * t)) ** 2
        return centre_depth * np.maximum(1 - squared, 0)

    errors = []
    for cells in 50, 100:
        shape = cells, cells
        bed = averages(lambda x, y: centre_depth * (x**2 + y**2 - 1), extent, shape)
        start = averages(lambda x, y: depth(x, y, 0), extent, shape)
        simulation = scheme(Basin(bed, extent), bed + start, 0.0, offset * omega * start)
        simulation.run(end)
        found = simulation.fields().depth
        exact = averages(lambda x, y: depth(x, y, end), extent, shape)
        errors.append(np.abs(found - exact).sum() / exact.sum())
        assert found.sum() == pytest.approx(start.sum(), rel=1e-12)
    assert errors[1] < 0.03 and errors[1] < errors[0] / 2


def simple_wave(s, t):
    """Depth and flow of a hump a fifth as high as the water is deep, before it breaks."""
    still = np.sqrt(G)
    depth = np.ones_like(s)
    for _ in range(60):
        depth = 1 + 0.2 * np.exp(-((s - (3 * np.sqrt(G * depth) - 2 * still) * t) ** 2))
    return depth, depth * 2 * (np.sqrt(G * depth) - still)


@pytest.mark.parametrize(
    ("scheme", "order"), [(FiniteVolume, 2), (UnlimitedAderDG, 3), (AderDG, 3)]
)
def test_design_order_on_a_smooth_nonlinear_wave(scheme, order):
    errors = []
    for cells in 200, 400, 800:
        extent, shape = (-6, 8, 0, 10), (5, cells)
        depth, flow = averages(lambda x, y: simple_wave(x, 0), extent, shape)
        simulation = scheme(Basin(np.full(shape, -1.0), extent), depth - 1, flow)
        simulation.run(0.4)
        exact, _ = averages(lambda x, y: simple_wave(x, 0.4), extent, shape)
        errors.append(np.abs(simulation.fields().depth - exact).mean())
        if scheme is AderDG:
            assert not simulation.limited_steps.any()
    assert orders(errors) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize(("scheme", "order"), [(FiniteVolume, 2), (AderDG, 3)])
def test_design_order_on_a_standing_wave_between_walls(scheme, order):
    extent, amplitude, end = (0, 2, 0, 1), 1e-7, 0.5
    errors = []
    for cells in 30, 60, 120:
        shape = cells, cells
        mode = averages(lambda x, y: np.cos(np.pi * x) * np.cos(np.pi * y), extent, shape)
        simulation = scheme(Basin(np.full(shape, -1.0), extent), amplitude * mode)
        simulation.run(end)
        exact = mode * np.cos(np.pi * np.sqrt(2 * G) * end)
        errors.append(np.abs(simulation.fields().surface / amplitude - exact).mean())
    assert orders(errors).min() > order - 0.2


@pytest.mark.parametrize(("scheme", "order"), [(FiniteVolume, 2), (AderDG, 3)])
def test_a_steady_vortex_over_a_seamount(scheme, order):
    """Every term of the equations is at work here, and they cancel."""
    extent = -5, 5, -5, 5

    def state(x, y):
        bell = np.exp(-(x**2) - y**2)
        bed, surface = 0.5 * bell - 1, -(bell**2) / (4 * G)
        return bed, surface, -y * bell * (surface - bed), x * bell * (surface - bed)

    errors = []
    for cells in 100, 200:
        bed, surface, x_flow, y_flow = averages(state, extent, (cells, cells))
        simulation = scheme(Basin(bed, extent), surface, x_flow, y_flow)
        simulation.run(0.5)
        errors.append(np.abs(simulation.fields().surface - surface).mean())
    assert orders(errors).min() > order - 0.2


@both_schemes
@pytest.mark.parametrize(("boundary", "returns"), [("wall", 1), ("open", 0)])
def test_a_wall_reflects_and_an_open_boundary_absorbs(scheme, boundary, returns):
    # So wide that the sides, along which the wave runs, play no part.
    extent, shape, speed = (-10, 10, -1e4, 1e4), (5, 400), np.sqrt(G)
    hump = averages(lambda x, y: 1e-4 * np.exp(-(x**2)), extent, shape)
    simulation = scheme(Basin(np.full(shape, -1.0), extent, boundary), hump, speed * hump)
    times, heights = simulation.run(20 / speed, gauges=[(5.01, 3.0)])
    outward, back = (np.exp(-((speed * times - distance) ** 2)) for distance in (5.01, 14.99))
    assert heights[:, 0] / 1e-4 == pytest.approx(outward + returns * back, abs=0.02)
