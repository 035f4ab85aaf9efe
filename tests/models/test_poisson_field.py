"""The random field against its definition and its kernel."""

import numpy as np
import pytest
from mlmc_dask_models.poisson import MODES, Kappa, PoissonModel
from mlmc_dask_models.poisson.simd import exponentiate

LENGTH = 0.15
THETA = 2 * np.random.default_rng(0).standard_normal(MODES)


def modes_on_grid(points):
    return np.array([np.log(Kappa(points)(unit)) for unit in np.eye(MODES)])


def test_covariance_is_the_kernel_without_its_short_waves():
    # The kernel, summed over its periodic images and low-passed by FFT: no spectrum is assumed.
    size = 512
    lag = np.arange(size) * 2 / size
    images = [(lag[:, None] + 2 * i, lag + 2 * j) for i in range(-2, 2) for j in range(-2, 2)]
    kernel = sum(np.exp(-np.hypot(*image) / LENGTH) for image in images)
    wave_number = np.fft.fftfreq(size, 1 / size)
    kept = np.hypot(wave_number[:, None], wave_number) <= 6
    expected = np.fft.ifft2(np.fft.fft2(kernel) * kept).real

    modes = modes_on_grid(17).reshape(MODES, -1)
    y, x = np.indices((17, 17)).reshape(2, -1) * size // 32
    # The FFT aliases about 1e-5 of the spectrum into the waves that are kept.
    assert kept.sum() == MODES == 113
    np.testing.assert_allclose(modes.T @ modes, expected[y[:, None] - y, x[:, None] - x], atol=2e-5)


def test_covariance_follows_the_kernel_beyond_the_correlation_length():
    modes = modes_on_grid(33)
    covariance = np.tensordot(modes[:, 0, 0], modes, 1)
    distance = np.hypot(*np.indices((33, 33))) / 32
    far = distance >= LENGTH
    assert np.abs(covariance - np.exp(-distance / LENGTH))[far].max() < 0.1
    assert covariance[0, 0] == pytest.approx(2 / 3, abs=0.01)


def test_modes_are_independent_and_come_longest_wavelength_first():
    modes = modes_on_grid(33)
    assert np.linalg.matrix_rank(modes.reshape(MODES, -1)) == MODES
    amplitudes = np.abs(modes[1:]).max(axis=(1, 2))
    assert (np.diff(amplitudes) < 1e-12).all()


@pytest.mark.parametrize("cells", [2, 3, 7, 16, 21, 64])
def test_cells_and_qoi_sample_one_field(cells):
    centres = Kappa(2 * cells + 1)(THETA)[1::2, 1::2]
    np.testing.assert_allclose(PoissonModel(cells).kappa(THETA), centres, rtol=1e-13)


def test_labels_match_the_values():
    theta = np.zeros(MODES)
    theta[3] = 1.0  # cos(pi x)
    kappa = Kappa().labelled(theta)
    assert kappa.sizes == {"y": 33, "x": 33}
    assert (kappa.sel(x=0.0) > 1).all()
    np.testing.assert_allclose(kappa.sel(x=0.5), 1.0)


def test_exponential_matches_numpy():
    exponents = np.linspace(-700, 700, 100_001)
    values = exponents.copy()
    exponentiate(values)
    # Rounding the argument alone moves exp(x) by |x| units in the last place.
    allowed = (4 + np.abs(exponents)) * np.finfo(float).eps
    assert (np.abs(values / np.exp(exponents) - 1) <= allowed).all()

    extremes = np.array([np.nan, np.inf, -np.inf, 800.0, -800.0, 1e300])
    exponentiate(extremes)
    np.testing.assert_array_equal(extremes, [np.nan, np.inf, 0, np.inf, 0, np.inf])
