"""The packaged options whose observations read several components, against their formulas."""

import numpy as np
import pytest

import ensf_lr as da
from ensf_lr.observations.neighbourhood import Speed, with_neighbours
from experiments.configs import setup_of
from tests.support import close, correlated


def cloudy(left, own, right):
    seen = 1 / (1 + np.exp(right / 4 - 1))
    return seen * np.tanh(own / 4) + (1 - seen) * np.tanh(left / 4)


FORMULAS = {
    "arctan_of_mean": (lambda a, b, c: np.arctan(a / 4 + b / 2 + c / 4), 1e-9),
    "radiance": (lambda a, b, c: (np.tanh(a / 2) + 2 * np.tanh(b / 2) + np.tanh(c / 2)) / 4, 1e-9),
    "speed": (lambda a, b, c: np.hypot(b, c), 1e-9),
    "network": (cloudy, 0.1),  # It was fitted.
}


@pytest.mark.parametrize("name", FORMULAS)
def test_an_option_observes_the_neighbourhood_of_each_index(name):
    observe = setup_of("experiment=nl96_small", f"observation={name}", "device=cpu")[1].observe
    x, (formula, tolerance) = 2 + 2 * correlated(5, 40), FORMULAS[name]
    expected = formula(*(np.roll(x.numpy(), shift, 1)[:, ::4] for shift in (1, 0, -1)))
    close(observe(x), expected, tolerance)


@pytest.mark.parametrize(
    ("indices", "neighbours", "message"),
    [([0], [0.5], "whole offsets"), ([0], [], "neighbours"), ([9], [0, 1], "has 8 components")],
)
def test_bad_neighbours_are_named(indices, neighbours, message):
    with pytest.raises(da.InputError, match=message):
        with_neighbours(Speed(), indices, neighbours, 8)
