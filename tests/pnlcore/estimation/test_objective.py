"""The compiled cost against its definition, written plainly."""

import numpy as np
import pytest

from pnlcore.estimation.basis import make_basis
from pnlcore.estimation.objective import Excerpts, Likelihood
from pnlcore.estimation.patch_cost import Weighting
from pnlcore.numerics.stft import sine_window

WINDOW = sine_window(256, 2)
BINS = np.arange(2, 122).reshape(30, 4)
WEIGHTING = Weighting(bins=4, floor=1e-3, ceiling=0.5, blur=0.0, loud=0.1, local=0.0)


@pytest.fixture(scope="module")
def setting():
    rng = np.random.default_rng(0)
    u = np.tanh(np.tensordot([[1, 0.5], [-0.4, 1]], rng.laplace(size=(2, 6, 256)), 1) / 4)
    terms = np.concatenate([u[:, None], 0.02 * rng.standard_normal((2, 2, 6, 256))], axis=1).astype(np.float32)
    excerpts = Excerpts(terms, np.zeros((2, 2)), np.tile(WINDOW, (6, 1)), 8000, 122)
    bases = [make_basis(x.ravel(), x.min(), x.max()) for x in u]
    theta = np.concatenate([[*rng.uniform(-0.2, 0.2, basis.size), 0, 0] for basis in bases])
    return excerpts, bases, theta


def plainly(likelihood, theta):
    """The spectra of the basis functions, each patch's covariance, each channel's mean power, and log g′."""
    channels = list(zip(likelihood.excerpts.terms[:, 0], likelihood.bases, likelihood.slopes, strict=True))
    d = [np.exp(theta[k]) * basis.widths for _, basis, k in channels]
    rows = [np.fft.rfft(np.moveaxis(b.functions(x), 2, 0) * WINDOW)[..., BINS] for x, b, _ in channels]
    rows = [own * each[:, None, None, None] for own, each in zip(rows, d, strict=True)]
    spectra = np.array([own.sum(axis=0) for own in rows])
    covariances = np.einsum("iepb,jepb->epij", spectra, spectra.conj())
    logs = np.log([basis.functions(x, 1) @ own for (x, basis, _), own in zip(channels, d, strict=True)])
    return rows, covariances, covariances.mean(axis=1, keepdims=True).real * np.eye(2), logs


def test_the_widths_give_the_identity(setting):
    for x, basis in zip(setting[0].terms[:, 0], setting[1], strict=True):
        assert basis.functions(x) @ basis.widths == pytest.approx(x, abs=1e-7)


def test_the_cost_is_the_gaussian_likelihood_of_the_weak_components(setting):
    likelihood, theta = Likelihood(*setting[:2], WEIGHTING), setting[2]
    _, r, power, logs = plainly(likelihood, theta)
    lower, upper = r + 1e-3 * power, r + 0.5 * power
    omega = np.einsum("epij,epji->ei", np.linalg.inv(lower) - 0.9 * np.linalg.inv(upper), r).real
    expected = (np.linalg.slogdet(lower)[1] - 0.9 * np.linalg.slogdet(upper)[1]).sum() / 2
    expected += ((omega - 0.1 * len(BINS)) * np.log(np.einsum("epii->ei", power))).sum() / 2
    expected -= (omega.T * np.average(logs, axis=2, weights=WINDOW**2)).sum()
    found = likelihood(theta)
    assert found.counts.by_excerpt == pytest.approx(omega, rel=1e-4)
    assert found.cost == pytest.approx(expected, abs=0.1)  # the slopes are sampled on a grid


@pytest.mark.parametrize("local", [0.0, 0.9])
def test_the_gradient_is_that_of_the_cost_and_a_gain_changes_neither(setting, local):
    likelihood, theta = Likelihood(*setting[:2], WEIGHTING._replace(local=local, blur=1e-3)), setting[2].copy()
    theta[likelihood.filters[0]] = 0.3, 0.1
    here = likelihood(theta)
    steps = 1e-3 * np.eye(len(theta))
    numeric = [
        (likelihood.cost(theta + d, here.counts) - likelihood.cost(theta - d, here.counts)) / 2e-3 for d in steps
    ]
    assert likelihood.cost(theta, here.counts) == pytest.approx(here.cost, abs=1e-6)
    assert here.gradient == pytest.approx(numeric, abs=0.03, rel=0.02)
    assert np.abs(here.gradient).max() > 0.5
    theta[likelihood.slopes[1]] += 2
    assert likelihood.cost(theta, here.counts) == pytest.approx(here.cost, abs=1e-3)


def test_the_curvature_is_that_of_the_cost_with_the_covariances_held(setting):
    likelihood, theta = Likelihood(*setting[:2], WEIGHTING), setting[2]
    rows, r, power, _ = plainly(likelihood, theta)
    precisions = np.linalg.inv(r + 1e-3 * power) - 0.9 * np.linalg.inv(r + 0.5 * power)
    between = np.einsum("kepb,ep,lepb->kl", rows[0].conj(), precisions[..., 0, 1], rows[1]).real
    curvature = likelihood(theta, curved=True).curvature
    assert curvature[tuple(likelihood.slopes)] == pytest.approx(between, rel=1e-3, abs=1e-3)
    assert np.linalg.eigvalsh(curvature).min() > 0


def test_a_long_excerpt_gives_its_curvature_from_every_few_bins():
    rng, window = np.random.default_rng(1), sine_window(1024, 2)
    u = np.tanh(rng.laplace(size=(20, 1024)) / 3)
    terms = np.stack([u, *0.1 * rng.standard_normal((2, *u.shape))]).astype(np.float32)
    basis = make_basis(u.ravel(), u.min(), u.max())
    excerpts = Excerpts(terms[None], np.zeros((1, 2)), np.tile(window, (20, 1)), 8000, 482)
    likelihood, theta = Likelihood(excerpts, [basis], WEIGHTING), np.zeros(basis.size + 2)
    none = likelihood(theta).counts
    none.by_sample[:] = 0  # which leaves the log term out
    rows = np.concatenate([np.moveaxis(basis.functions(u) * basis.widths, 2, 0), terms[1:]])
    spectra = np.fft.rfft(rows * window)[..., 2:482].reshape(len(rows), 20, -1, 4)
    r = (np.abs(spectra[:-2].sum(axis=0)) ** 2).sum(axis=2)
    precisions = 1 / (r + 1e-3 * r.mean(axis=1, keepdims=True)) - 0.9 / (r + 0.5 * r.mean(axis=1, keepdims=True))
    expected = 4 * np.einsum("kep,ep,lep->kl", spectra[..., 2].conj(), precisions, spectra[..., 2]).real
    assert likelihood(theta, none, curved=True).curvature == pytest.approx(expected, rel=1e-3, abs=1e-2)


def test_the_quick_samples_of_a_curve_lie_on_it(setting):
    basis = setting[1][0]
    slopes, x = np.random.default_rng(0).uniform(-1, 1, basis.size), np.linspace(*basis.breaks[[0, -1]], 999)
    assert basis.sampled(slopes, x) == pytest.approx(basis.curve(slopes)(x), abs=1e-4)
