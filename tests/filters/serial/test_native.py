"""The native passes against the torch code that states them."""

import pytest
import torch
from torch import nn

import ensf_lr as da
from ensf_lr.filters.serial.scalars import ScalarUpdate
from ensf_lr.observations.located import located
from tests.support import close, correlated, ring

pytestmark = pytest.mark.filterwarnings("error::ensf_lr.CompilationWarning")


class Channels(nn.Module):
    def __init__(self):
        super().__init__()
        self.gains = nn.Parameter(torch.tensor([1.0, -2.0, 0.5, 3.0]).double())

    def forward(self, x):
        return (self.gains * x + 0.1).tanh()


SITES, Y = [0, 2, 2, 6], [0.1, torch.nan, 0.9, -0.2]
BETWEEN = [[0, 1], [2, 3], [2, 0], [7, 0]], [[0.3, 0.7], [0.5, 0.5], [1, 0], [0.9, 0.1]]
NETWORKS = {
    "arctan": lambda: da.ObservationModel(da.Arctan(), SITES, 0.01),
    "linear": lambda: da.ObservationModel(None, SITES, [0.05, 0.1, 0.05, 1.0]),
    "located": lambda: located(*BETWEEN, operator=da.Arctan(), std=0.05),
    "channels": lambda: da.ObservationModel(
        Channels(), SITES, 0.1, distribution="student_t", period=[1, 1, None, None]
    ),
}


def both_ways(work, monkeypatch):
    expected = work()
    monkeypatch.delattr(ScalarUpdate, "run")
    with da.compilation(True):
        return work(), expected


@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"climatological_std": 3, "shrinkage": 8, "widen": "correlated"},
        {
            "climatological_std": 3,
            "localization": da.Localization(ring(8, 3).coordinates.extended(1), 3),
        },
    ],
)
def test_an_analysis_is_the_same(name, options, monkeypatch):
    arguments = 0.1 * correlated(43, 9), Y, NETWORKS[name]()
    close(*both_ways(lambda: da.SerialEnSFLR(**options)(*arguments), monkeypatch), 1e-9)


@pytest.mark.parametrize("name", ["arctan", "linear"])
def test_a_round_is_the_same(name, monkeypatch):
    ensemble, observe, y = 0.1 * correlated(20, 16), NETWORKS[name](), torch.tensor(Y).double()
    parts = ensemble, observe(ensemble), y, observe, observe.likelihood(y).tempered(1 / 3), None
    problem = da.Problem(*parts, copies=2, rounds=3)
    method = da.SerialEnSFLR(climatological_std=[2.0] * 8, localization=ring(8, 3))
    close(*both_ways(lambda: method.analyse(problem), monkeypatch), 1e-9)


def test_threads_share_a_pass_and_leave_no_trace(monkeypatch):
    ensemble, observe = 0.3 * torch.randn(20, 600), da.ObservationModel(da.Arctan(), std=0.1)
    method, y = da.SerialEnSFLR(climatological_std=3, localization=ring(600, 2)), torch.rand(600)
    alone, expected = both_ways(lambda: method(ensemble, y, observe), monkeypatch)
    # Torch refines all tables of a pass for as long as one needs it.
    close(alone, expected, 0.01)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    with da.compilation(True):
        assert torch.equal(method(ensemble, y, observe), alone)
