"""The Ewald splitting's terms, and the plans that they allow."""

import numpy as np
import pytest
from ewald import FORCE, TORQUE
from scipy.special import roots_legendre, spherical_jn

from jaxswim.mobility import plan, splitting

pytestmark = pytest.mark.brief

PUBLISHED = (87.309,) * 3


@pytest.mark.parametrize("n", [2, 3, 4, 5])
def test_each_term_is_the_fourier_integral_of_its_share(n):
    split, r = 1.7, np.linspace(0.1, 12, 40)[:, None]
    node, weight = roots_legendre(300)
    k, weight = 4 * (node + 1), 4 * weight / (2 * np.pi**2)
    share = weight * (split * k**2) ** n * np.exp(-split * k**2)
    j0, j1, j2 = (spherical_jn(order, k * r) for order in range(3))
    tt, tr, rr = (share * np.exp(-v * k**2 / 2) for v in (2 * FORCE, FORCE + TORQUE, 2 * TORQUE))
    across, along = j0 - j1 / (k * r), j2 / r**2
    expected = [
        across @ tt,
        along @ tt,
        -j1 * k / (2 * r) @ tr,
        across @ (rr * k**2 / 4),
        along @ (rr * k**2 / 4),
    ]
    np.testing.assert_allclose(-splitting.near_basis(r[:, 0] ** 2, split, 4)[n - 1], expected, atol=1e-12)


@pytest.mark.parametrize("accuracy", [1e-2, 1e-3, 1e-6])
def test_the_terms_save_work_and_leave_the_near_part_positive(accuracy):
    fitted, plain = (plan.choose(PUBLISHED, 12015, accuracy, terms) for terms in (4, 0))
    assert fitted.shape[0] * fitted.cutoff < 0.9 * plain.shape[0] * plain.cutoff
    y = np.geomspace(1e-3, 100, 2000)
    assert (splitting.polynomial(y, fitted.terms) * np.exp(-y)).max() <= 1
