import warnings
from pathlib import Path

import pandas as pd
import pytest
import torch
from torch import nn
from torch._dynamo.utils import counters

import ensf_lr as da
from ensf_lr.filters.score import reverse_sde
from tests.support import close, correlated, generator

MOMENTS = pd.read_csv(Path(__file__).parents[2] / "data" / "ensf_moments.csv")
DRAWS = 20_000


class Detached(nn.Module):
    def forward(self, x):
        return x.detach()


class Branching(nn.Module):
    def forward(self, x):
        return x if x.sum() > -1e30 else -x


@pytest.mark.parametrize("operator", ["identity", "arctan"])
@pytest.mark.parametrize(
    ("compiled", "increments", "dtype"),
    [
        (False, "gaussian", torch.float64),
        (False, "binary", torch.float32),
        (True, "binary", torch.float32),
    ],
)
@pytest.mark.filterwarnings("error::ensf_lr.CompilationWarning")
def test_the_analysis_has_the_moments_of_the_authors_code(operator, compiled, increments, dtype):
    rows = MOMENTS[MOMENTS.operator == operator]
    module = da.Arctan() if operator == "arctan" else da.Identity()
    observe = da.ObservationModel(module, std=rows.obs_std.to_numpy())
    prior = torch.tensor(rows.prior_value.to_numpy(), dtype=dtype).expand(DRAWS, -1)
    with da.compilation(compiled):
        analysis = da.EnSF(increments=increments)(prior, rows.observation, observe, generator())
    # Four standard errors of a difference between two samples, and the table's rounding.
    error = rows.analysis_std.to_numpy() * (2 / DRAWS) ** 0.5
    assert (abs(analysis.mean(0).numpy() - rows.analysis_mean) < 4 * error + 5e-5).all()
    assert (abs(analysis.std(0).numpy() - rows.analysis_std) < 4 * error / 2**0.5 + 5e-5).all()


@pytest.mark.filterwarnings("error::ensf_lr.CompilationWarning")
def test_a_mixing_operator_compiles_once_for_all_noise_levels_and_gaps():
    ensemble, method = correlated(16, 3), da.EnSFLR(steps=37)
    graphs = []
    for std, y in [(0.5, [0.1, 0.2]), (0.7, [0.3, torch.nan]), ([0.4, 0.9], [torch.nan, 0.0])]:
        observe = da.ObservationModel(da.Linear([[1.0, 0.5], [0.0, 1.0]]), [0, 1], std=std)
        with da.compilation(True):
            compiled = method(ensemble, y, observe, generator())
        close(compiled, method(ensemble, y, observe, generator()), 1e-9)
        graphs.append(counters["stats"]["unique_graphs"])
    assert graphs[0] == graphs[-1] > 0


class Channels(nn.Module):
    def forward(self, x):
        return (x * torch.tensor([1.0, -2.0])).sin() + x.clamp(min=0) ** 2


@pytest.mark.filterwarnings("error::ensf_lr.CompilationWarning")
@pytest.mark.parametrize("members", [2, 700])
@pytest.mark.parametrize(
    "noise", [{"distribution": "laplace"}, {"distribution": "student_t", "period": [3, None]}]
)
def test_the_native_steps_of_a_users_operator_match_torch(members, noise, monkeypatch):
    observe = da.ObservationModel(Channels(), [2, 0], [0.9, 0.7], **noise)
    arguments = correlated(members, 3), [2.5, -0.3], observe
    expected = da.EnSF(steps=47)(*arguments, generator())
    monkeypatch.delattr(reverse_sde, "_step")
    with da.compilation(True):
        close(da.EnSF(steps=47)(*arguments, generator()), expected, 1e-9)


def test_an_untraceable_operator_is_reported_once_and_runs_eagerly():
    arguments = correlated(8, 2), [0.0, 1.0], da.ObservationModel(Branching(), std=1.0)
    with da.compilation(True), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        analyses = [da.EnSF(steps=30)(*arguments, generator()) for _ in range(2)]
    assert sum("cannot compile operator Branching" in str(w.message) for w in caught) == 1
    close(analyses[0], da.EnSF(steps=30)(*arguments, generator()))


def test_ensf_lr_is_ensf_followed_by_a_regression():
    ensemble, observe = correlated(40, 5), da.ObservationModel(da.Arctan(), [3, 0], std=0.2)
    first, both = (
        m(steps=30)(ensemble, [0.4, 0.1], observe, generator()) for m in (da.EnSF, da.EnSFLR)
    )
    seen, hidden, covariance = [0, 3], [1, 2, 4], ensemble.T.cov()
    assert torch.equal(first[:, hidden], ensemble[:, hidden])
    slopes = covariance[seen][:, seen].inverse() @ covariance[seen]
    close(both, ensemble + (first - ensemble)[:, seen] @ slopes)


def test_two_equal_readings_are_one_with_half_the_variance():
    ensemble, method = correlated(40, 3), da.EnSFLR(steps=30)
    twice = da.ObservationModel(indices=[2, 0, 2, 1], std=1.0)
    once = da.ObservationModel(indices=[0, 1, 2], std=[1.0, 1.0, 0.5**0.5])
    close(
        method(ensemble, [0.4, 0.1, 0.4, torch.nan], twice, generator()),
        method(ensemble, [0.1, torch.nan, 0.4], once, generator()),
    )


@pytest.mark.parametrize("make", [da.EnSF, da.EnSFLR])
def test_far_from_zero_it_warns_once_and_centring_makes_the_origin_irrelevant(make):
    ensemble, observe = correlated(40, 3), da.ObservationModel(indices=[1], std=0.5)
    published, centred = make(steps=30), make(steps=30, center=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        published(ensemble + torch.tensor([288, 20, 288]), [21.0], observe)
        analysis = centred(ensemble + 288, [289.0], observe, generator())
        assert not caught
        for _ in range(2):
            published(ensemble + 288, [289.0], observe)
    assert ["component 1" in str(w.message) and "center" in str(w.message) for w in caught] == [
        True
    ]
    close(analysis - 288, centred(ensemble, [1.0], observe, generator()), 1e-8)


def test_a_component_whose_observation_is_missing_counts_as_unobserved():
    ensemble, observe = correlated(40, 3), da.ObservationModel(std=0.2)
    analysis = da.EnSF(steps=30)(ensemble, [0.4, torch.nan, 0.1], observe)
    assert (analysis != ensemble).any(0).tolist() == [True, False, True]


@pytest.mark.parametrize("compiled", [False, True])
def test_an_operator_that_breaks_the_graph_is_named(compiled):
    with da.compilation(compiled), pytest.raises(da.InputError, match="breaks the autograd graph"):
        da.EnSF()(correlated(5, 1), [0.0], da.ObservationModel(Detached(), std=1.0))


def test_an_operator_that_is_undefined_where_the_sde_starts_is_named():
    with pytest.raises(da.InputError, match="returned NaN in the reverse SDE"):
        da.EnSF(steps=20)(9 + correlated(20, 1), [3.0], da.ObservationModel(da.Power(0.5), std=1.0))
