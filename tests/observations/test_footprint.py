import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import ensf_lr as da
from ensf_lr.observations.footprint import components_read
from ensf_lr.observations.located import located
from tests.support import correlated


class Function(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward = function


def footprint(operator, dim, **options):
    return da.ObservationModel(operator, std=1.0, **options).footprint(correlated(8, dim))


@given(st.integers(1, 150), st.integers(1, 12), st.integers(0, 1000))
def test_the_pattern_of_any_matrix_is_found(inputs, outputs, seed):
    source = np.random.default_rng(seed)
    pattern = source.random((outputs, inputs)) < 2 / inputs
    pattern[np.arange(outputs), source.integers(inputs, size=outputs)] = True
    found = footprint(da.Linear(pattern * source.normal(size=pattern.shape)), inputs)
    assert (found.reads.toarray() == pattern).all()


@pytest.mark.parametrize(
    ("function", "pointwise", "per_row"),
    [
        (lambda x: x**3, True, 1),
        (torch.relu, True, 1),
        (lambda x: x * torch.arange(1, 7), False, 1),
        (lambda x: x.flip(-1), False, 1),
        (lambda x: x * x.roll(1, -1), False, 2),
        (lambda x: x.amax(-1, keepdim=True), False, 6),
        (lambda x: x.softmax(-1), False, 6),
    ],
)
def test_a_users_operator_is_classified(function, pointwise, per_row):
    found = footprint(Function(function), 6)
    assert found.pointwise == pointwise
    assert (found.reads.sum(1) == per_row).all()


def test_the_user_can_state_what_is_read():
    operator = Function(lambda x: x[..., :2] + x[..., 1:])
    found = footprint(operator, 9, indices=[1, 4, 7], reads=[[1, 4], [4, 7]])
    assert found.reads.toarray().tolist() == [[True, True, False], [False, True, True]]
    with pytest.raises(da.InputError, match="component 2, not one of indices"):
        footprint(operator, 9, indices=[1, 4, 7], reads=[[1, 2], [4]])


def test_the_footprint_lasts_exactly_as_long_as_the_network():
    place, ensemble = {"cell": 1, "gain": 1.0}, correlated(8, 6)
    operator = Function(lambda x: place["gain"] * x[..., [place["cell"]]])
    observe = da.ObservationModel(operator, [0, 2, 4], std=1.0, positions=[2.0])
    first = observe.footprint(ensemble)
    place["gain"] = 2.0
    assert observe.with_std(3.0).footprint(2 * ensemble) is first
    for change in (
        lambda: place.update(cell=2),
        lambda: observe.indices.numpy().fill(3),
        lambda: observe.positions.data.add_(1),
        lambda: setattr(observe, "reads", [[3]]),
    ):
        before = observe.footprint(ensemble)
        change()
        assert observe.footprint(ensemble) is not before


def test_a_located_observation_reads_the_corners_that_have_weight():
    observe = located([[1, 2], [2, 0]], [[0.25, 0.75], [1, 0]], operator=da.Power(2), std=1.0)
    assert observe(torch.tensor([9.0, 4.0, 8.0])).tolist() == [49, 64]
    found = observe.footprint(correlated(8, 3))
    assert found.outer.pointwise
    assert components_read(found, observe.indices.tolist()) == [[1, 2], [2]]


@pytest.mark.parametrize("own_generator", [False, True])
def test_an_operators_own_noise_is_not_taken_for_a_dependence(own_generator):
    source = torch.Generator() if own_generator else None
    operator = Function(lambda x: x + 1e-3 * torch.randn(x.shape, generator=source))
    with pytest.warns(UserWarning, match="does not repeat"):
        found = footprint(operator, 6)
    assert np.array_equal(found.reads.toarray(), np.eye(6))
