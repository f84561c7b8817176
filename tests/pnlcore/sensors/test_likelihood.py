"""The compiled cost against its definition, written plainly."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from pnlcore.numerics.stft import sine_window
from pnlcore.sensors.basis import make_basis
from pnlcore.sensors.likelihood import Likelihood, Model


@pytest.fixture(scope="module")
def setting():
    rng = np.random.default_rng(0)
    z = np.tensordot([[1, 0.5], [-0.4, 1]], rng.laplace(size=(2, 6, 256)), 1)
    excerpts = list(np.tanh(z / 4))
    windows = np.tile(sine_window(256, 2), (6, 1))
    bases = [make_basis(x.ravel(), x.min(), x.max()) for x in excerpts]
    d = np.concatenate([basis.widths * rng.uniform(0.7, 1.4, basis.size) for basis in bases])
    return excerpts, windows, bases, d


def test_the_widths_give_the_identity(setting):
    for x, basis in zip(setting[0], setting[2], strict=True):
        assert basis.functions(x) @ basis.widths == pytest.approx(x, abs=1e-12)


def test_the_cost_is_the_gaussian_likelihood(setting):
    excerpts, windows, bases, d = setting
    likelihood = Likelihood(excerpts, windows, bases, 128)
    channels = list(zip(excerpts, bases, likelihood.parts, strict=True))
    spectra = np.fft.rfft(np.array([basis.functions(x) @ d[k] for x, basis, k in channels]) * windows)
    slopes = np.array([basis.functions(x, 1) @ d[k] for x, basis, k in channels])
    expected = -(16 + 3) * np.average(np.log(slopes), axis=2, weights=windows[0] ** 2).sum()
    patches = np.array([spectra[:, :, start : start + 8] for start in np.linspace(2, 120, 16).astype(int)])
    covariances = np.einsum("pieb,pjeb->peij", patches, patches.conj()).real
    expected += (np.linalg.slogdet(covariances)[1].sum() + 3 * np.linalg.slogdet(covariances.sum(axis=0))[1].sum()) / 2
    assert likelihood(d, Model(1.0, 0.0)).cost == pytest.approx(expected, abs=0.1)  # the slopes are sampled on a grid


def test_the_gradient_is_that_of_the_cost(setting):
    excerpts, windows, bases, d = setting
    likelihood = Likelihood(excerpts, windows, bases, 128)
    model = Model(0.02, 1e-6)
    here = likelihood(d, model)
    numeric = approx_fprime(np.log(d), lambda theta: likelihood(np.exp(theta), model, here.weights).cost, 1e-3)
    assert here.gradient == pytest.approx(numeric, abs=0.03)
    assert np.abs(here.gradient).max() > 0.5


def test_the_curvature_is_that_of_the_cost_with_the_covariances_held(setting):
    excerpts, windows, bases, d = setting
    likelihood = Likelihood(excerpts, windows, bases, 128)
    rows = [
        np.fft.rfft(np.moveaxis(basis.functions(x), 2, 0) * windows) for x, basis in zip(excerpts, bases, strict=True)
    ]
    spectra = np.array([np.tensordot(d[k], own, 1) for k, own in zip(likelihood.parts, rows, strict=True)])
    bins = np.linspace(2, 120, 16).astype(int)[:, None] + np.arange(8)
    covariances = np.einsum("iepb,jepb->epij", spectra[..., bins], spectra[..., bins].conj()).real
    precisions = np.linalg.inv(covariances) + 3 * np.linalg.inv(covariances.sum(axis=1, keepdims=True))
    between = np.einsum("kepb,lepb,ep->kl", rows[0][..., bins], rows[1][..., bins].conj(), precisions[..., 0, 1]).real
    first, second = likelihood.parts
    curvature = likelihood(d, Model(1.0, 0.0)).curvature
    assert curvature[first, second] == pytest.approx(between * np.outer(d[first], d[second]), rel=1e-3, abs=1e-3)
    assert np.linalg.eigvalsh(curvature).min() > 0
