import contextlib

import pytest
import torch
from scipy import stats
from torch import nn

import ensf_lr as da
from tests.support import close, correlated, generator

R = torch.tensor([[1.0, 0.5, 0.2], [0.5, 2.0, 0.3], [0.2, 0.3, 0.5]], dtype=torch.float64)


@pytest.mark.parametrize("mode", [contextlib.nullcontext, torch.no_grad, torch.inference_mode])
def test_the_score_of_a_mixing_operator_is_analytic_in_every_autograd_mode(mode):
    with mode():
        operator = nn.Linear(2, 3, bias=False).double()
        x, y = correlated(5, 2), torch.tensor([0.1, 0.2, 0.3], dtype=torch.float64)
        score = da.ObservationModel(operator, covariance=R).likelihood(y).score(x)
        close(score, (y - operator(x)) @ R.inverse() @ operator.weight)


def test_a_missing_observation_leaves_the_marginal_of_the_others():
    y, predicted = torch.tensor([0.3, torch.nan, -1.0], dtype=torch.float64), correlated(4, 3)
    kept = [0, 2]
    marginal = stats.multivariate_normal(y[kept], R[kept][:, kept])
    expected = marginal.logpdf(predicted[:, kept]) - marginal.logpdf(y[kept])
    close(da.ObservationModel(covariance=R).likelihood(y).log_prob(predicted), expected)


def test_a_diagonal_covariance_is_stored_as_a_vector():
    observe = da.ObservationModel(covariance=torch.diag(torch.tensor([4.0, 9.0])))
    assert {name: value.tolist() for name, value in observe.state_dict().items()} == {"std": [2, 3]}


@pytest.mark.parametrize(
    ("options", "law"),
    [
        ({}, stats.norm(scale=2)),
        ({"distribution": "laplace"}, stats.laplace(scale=2**0.5)),
        ({"distribution": "student_t", "df": 5}, stats.t(5, scale=2 * 0.6**0.5)),
    ],
)
def test_noise_is_drawn_and_weighed_by_its_law(options, law):
    observe = da.ObservationModel(std=2.0, **options)
    draws = observe.sample(torch.zeros(20_000, 1, dtype=torch.float64), generator())
    assert stats.kstest(draws[:, 0], law.cdf).pvalue > 0.001
    log_prob = observe.likelihood(torch.zeros(1).double()).log_prob(draws[:9])
    close(log_prob, law.logpdf(draws[:9, 0]) - law.logpdf(0))


def test_correlated_noise_is_drawn_with_its_covariance():
    draws = da.ObservationModel(covariance=R).sample(torch.zeros(100_000, 3).double(), generator())
    close(draws.T.cov(), R, 0.03)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"std": 0}, "std must be positive"),
        ({"std": [1, -1]}, "std must be positive"),
        ({"std": float("nan")}, "std must be finite"),
        ({}, "exactly one of std and covariance"),
        ({"covariance": [[1, 2], [2, 1]]}, "not positive definite"),
        ({"covariance": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"std": 1, "period": [1, 0]}, "period must be positive"),
        ({"std": 1, "indices": [-1]}, "indices is out of range"),
        ({"std": 1, "indices": [0.5]}, "indices must be"),
        ({"std": 1, "operator": torch.atan}, "nn.Module"),
        ({"std": 1, "distribution": "student_t", "df": 2}, "df must be above 2"),
        ({"covariance": R, "distribution": "laplace"}, "needs gaussian"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(da.InputError, match=message):
        da.ObservationModel(**arguments)


@pytest.mark.parametrize("distribution", ["gaussian", "laplace", "student_t"])
def test_tempering_raises_the_likelihood_to_a_power(distribution):
    observe, predicted = da.ObservationModel(std=0.5, distribution=distribution), correlated(4, 2)
    likelihood = observe.likelihood(torch.ones(2).double())
    close(likelihood.tempered(0.25).log_prob(predicted), likelihood.log_prob(predicted) / 4)


def test_angles_stay_together_on_the_branch_nearest_the_observation():
    observe, y = da.ObservationModel(std=1.0, period=[360, None]), torch.tensor([179.0, 0.0])
    ensemble = torch.tensor([[358.0, 500.0], [4.0, 600.0]])
    close(observe.predict(ensemble, y), [[-2, 500], [4, 600]])
    close(observe.likelihood(y).residual(ensemble), [[181, -500], [175, -600]])
    close(observe.likelihood(y).log_prob(torch.tensor([-180.0, 0.0])), -0.5)


def test_an_operator_need_only_be_defined_where_there_is_an_observation():
    class Both(nn.Module):
        def forward(self, x):
            return torch.cat([x, x.sqrt()], -1)

    observe, ensemble = da.ObservationModel(Both(), std=1.0), torch.tensor([[1.0], [-4.0]])
    y = torch.tensor([2.0, torch.nan])
    close(observe.predict(ensemble, y), [[1, 0], [-4, 0]])
    close(observe.likelihood(y).score(ensemble, shield=True), [[1], [6]])
    with pytest.raises(da.InputError, match="Both returned NaN at observation 1 for member 1"):
        observe.predict(ensemble, y.flip(0))
    assert observe.likelihood(y.flip(0)).score(ensemble, shield=True)[1].isnan()
