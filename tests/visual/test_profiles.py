import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import gaussbp as gbp
from tests.learning.test_intervals import FALL, lme4_fit, sample


def test_the_curve_is_the_profile_and_the_band_its_interval():
    y = np.random.default_rng(0).normal(size=(9, 2))
    fit, ax = gbp.fit(sample(y)), Figure().subplots()
    assert gbp.plot.profile(fit, "S", (1, 1), ax=ax) is ax
    (values, heights), band = ax.lines[0].get_data(), ax.patches[0]
    ratio = values / (y[:, 1] ** 2).mean()
    assert_allclose(heights, -4.5 * (np.log(ratio) + 1 / ratio - 1), atol=1e-4)
    assert max(heights[0], heights[-1]) < -FALL
    drawn = band.get_patch_transform().transform(band.get_path().vertices)[:, 0]
    assert_allclose([drawn.min(), drawn.max()], np.array(fit.interval("S"))[:, 1, 1])
    assert ax.get_xlabel() == f"S[1, 1]: 95% interval {min(drawn):.3f} to {max(drawn):.3f}"
    assert values[-1] < 1.25 * drawn.max()


def test_a_curve_starts_at_an_estimate_of_zero():
    fit = lme4_fit("Dyestuff2", "Yield ~ 1 + (1 | Batch)")
    values, heights = gbp.plot.profile(fit, "Batch", ax=Figure().subplots()).lines[0].get_data()
    assert values[0] == pytest.approx(0, abs=1e-6)
    assert (np.diff(heights) < 0).all()


@pytest.mark.parametrize("entry", [None, 0, (0, 1), (2, 2), "00", [[0], [0]]])
def test_a_matrix_needs_one_of_its_estimated_entries(entry):
    fit = gbp.fit(sample(np.eye(2), structure="diagonal"))
    with pytest.raises(gbp.ModelError, match=r"Pick an entry of 'S' .* entry=\(0, 0\)"):
        gbp.plot.profile(fit, "S", entry)


def test_only_a_fit_has_a_profile():
    with pytest.raises(gbp.ModelError, match="takes a fit"):
        gbp.plot.profile(sample([1.0]), "S")
