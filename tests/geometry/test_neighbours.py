import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ensf_lr.geometry.metric import Metric
from ensf_lr.geometry.neighbours import Neighbours


@given(
    st.integers(1, 4), st.sampled_from([1e-9, 1, 2.5, 5, 1e30]), st.booleans(), st.integers(0, 99)
)
def test_the_search_finds_what_brute_force_does(dimensions, radius, far_apart, seed):
    rng = np.random.default_rng(seed)
    points = rng.integers(-4, 5, (200, dimensions)) + 1e7 * far_apart * rng.integers(
        2, size=(200, 1)
    )
    centres = np.vstack([points[:20], rng.normal(0, 6, (20, dimensions)), 1e12 + points[:1]])
    metric = Metric(dict.fromkeys(range(dimensions), 1.0), [None] * dimensions, None)
    counts, near = Neighbours(metric, points).within(centres, radius)
    expected = np.linalg.norm(centres[:, None] - points, axis=2) <= radius
    assert np.array_equal(counts, expected.sum(1))
    assert np.array_equal(near, expected.nonzero()[1])
