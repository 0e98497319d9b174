import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d

import ensf_lr as da
from ensf_lr.filters.base import Wrapper
from tests.support import FILTERS, LOCALIZED, close, correlated, exact_quantiles, generator, ring

LOWER, UPPER = [0.0, None, 0.0, None, 0.7], [None, 2.0, 1.0, None, np.inf]
ALL = FILTERS | {f"local_{k}": lambda v=v: v(ring(5, 1.5)) for k, v in LOCALIZED.items()}


def within_bounds(members=40):
    z = correlated(members, 5)
    columns = z[:, 0].exp(), 2 - z[:, 1].exp(), z[:, 2].sigmoid(), z[:, 3], 0.7 + z[:, 4].exp()
    return torch.stack(columns, 1)


def gaps(x):
    return torch.stack([x[:, 0], 2 - x[:, 1], x[:, 2], 1 - x[:, 2], x[:, 4] - 0.7])


@pytest.mark.parametrize("nesting", ["inflated outside", "inflated inside"])
@pytest.mark.parametrize("name", ALL)
def test_observations_beyond_the_bounds_leave_every_member_inside(name, nesting):
    if nesting == "inflated outside":
        method = da.Inflated(da.Bounded(ALL[name](), LOWER, UPPER), 1.5, 0.5)
    else:
        method = da.Bounded(da.Inflated(ALL[name](), 1.5, 0.5), LOWER, UPPER)
    ensemble, observe = within_bounds().float(), da.ObservationModel(indices=[0, 1, 2], std=0.5)
    analysis = method(ensemble, [-0.5, 2.5, 1.5], observe, generator())
    assert (gaps(analysis) > 0).all()
    assert gaps(analysis)[0].median() < gaps(ensemble)[0].median()


@pytest.mark.parametrize("y", [-0.5, 0.05, 2.0])
@pytest.mark.parametrize("side", [1, -1])
def test_with_a_lognormal_prior_the_serial_filter_gives_the_exact_posterior(y, side):
    levels = (torch.arange(2000, dtype=torch.float64) + 0.5) / 2000
    ensemble = side * torch.special.ndtri(levels).exp()[:, None]
    method = da.Bounded(da.SerialEnSFLR(), **{"lower" if side > 0 else "upper": 0})
    analysis = side * method(ensemble, [side * y], da.ObservationModel(std=0.3))[:, 0]
    expected = exact_quantiles(lambda z: -(z**2) / 2 - (np.exp(z) - y) ** 2 / 0.18, levels, -8, 4)
    # The prior is a histogram of the members, so it is exact in the variable's units, not in log.
    close(analysis[20:-20], np.exp(expected[20:-20]), 0.01)
    assert analysis.min() > 0


def test_a_kalman_filter_regresses_in_the_variables_units_and_is_then_projected():
    arguments = correlated(30, 3).sigmoid(), [1.3, 0.2], da.ObservationModel(None, [0, 2], 0.1)
    plain = da.ETKF()(*arguments)
    assert plain.max() > 1
    close(da.Bounded(da.ETKF(), 0, 1)(*arguments), plain.clamp(0, 1), 1e-3)


@pytest.mark.parametrize("name", ALL)
def test_without_bounds_nothing_changes(name):
    arguments = correlated(20, 5), [0.3, 1.0], da.ObservationModel(da.Arctan(), [0, 3], 0.4)
    plain = ALL[name]()(*arguments, generator())
    close(da.Bounded(ALL[name]())(*arguments, generator()), plain, 1e-9)


@given(st.sampled_from(list(LOCALIZED)), st.floats(-3, 3), st.floats(-1, 3), st.integers(0, 99))
def test_members_on_a_bound_are_ordinary_and_what_is_out_of_reach_is_kept(name, wet, y, seed):
    rain = (correlated(20, 12, seed) + wet).clamp(0, 3).float()
    method = da.Inflated(da.Bounded(LOCALIZED[name](ring(12, 1.0)), 0, [3, None] * 6), 1.1)
    analysis = method(rain, [y], da.ObservationModel(indices=[1], std=0.3), generator())
    assert torch.equal(analysis[:, 3:], rain[:, 3:])
    assert analysis.min() >= 0
    assert analysis[:, ::2].max() <= 3
    assert not ((analysis == 0) & (rain > 0)).any()


def test_dry_members_follow_an_observation_of_rain_and_stay_dry_without():
    rain, observe = correlated(200, 1).clamp(min=0), da.ObservationModel(std=0.1)
    wet, dry = (da.Bounded(da.SerialEnSFLR(), 0)(rain, [y], observe) for y in (2.0, -0.5))
    assert (wet - 2).abs().max() < 0.4
    assert dry.max() < 0.2
    assert (dry[rain == 0] < 0.01).all()


def test_a_regression_far_beyond_the_ensemble_does_not_explode():
    z = correlated(30, 1)
    ensemble, observe = torch.cat([z, z.exp()], 1), da.ObservationModel(indices=[0], std=0.01)
    analysis = da.Bounded(da.ETKF(), [None, 0])(ensemble, [50.0], observe)
    assert analysis[:, 1].max() < 51 * ensemble[:, 1].max()


def test_gradients_pass_through_the_projection():
    method, observe = (
        da.Bounded(da.ETKF(), LOWER, UPPER),
        da.ObservationModel(indices=[0, 2], std=0.5),
    )
    ensemble = within_bounds(4).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: method(x, [0.5, 0.3], observe), ensemble, fast_mode=True
    )


def test_model_noise_may_carry_a_forecast_across_a_bound():
    model, observe = da.from_torch(step=lambda x: x, noise_std=0.5), da.ObservationModel(std=0.3)
    arguments = torch.rand(30, 1), range(10), torch.zeros(10, 1)
    with pytest.warns(UserWarning, match="outside its bounds") as caught:
        result = da.assimilate(
            model, observe, da.Bounded(da.EnKF(), 0), *arguments, keep_members=True
        )
    assert sum("bounds" in str(warning.message) for warning in caught) == 1
    assert (result.status, bool(result.analysis_members.min() >= 0)) == ("ok", True)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"lower": 1, "upper": [2, 1]}, "lower must be below upper.*component 1"),
        ({"lower": [0, 0, 0]}, "lower has 3 entries"),
        ({"lower": [0, 0], "upper": [1, 1, 1]}, "upper has 3 entries"),
        ({"upper": "high"}, "upper must be an array of numbers"),
        ({"upper": [None, 2.5]}, r"member 1 has 3 at component 1, .*\[-inf, 2.5\]"),
    ],
)
def test_bad_bounds_are_named(bounds, message):
    arguments = torch.arange(4.0).view(2, 2), [0.0, 0.0], da.ObservationModel(std=1.0)
    with pytest.raises(da.InputError, match=message):
        da.Inflated(da.Bounded(da.ETKF(), **bounds))(*arguments)


FIELDS = {
    "rain": (lambda g: (1 + 2 * g).clamp(min=0), None, 0.3),
    "trace": (lambda g: g.clamp(min=0) ** 2 + 1e-6 * (3 * g).exp(), None, 0.1),
    "ice": (lambda g: (0.5 + g).clamp(0, 1), 1, 0.02),
}


@pytest.mark.parametrize("inflation", [{}, {"relaxation": 0.9}, {"factor": 1.3}])
@pytest.mark.parametrize("name", ["serial", "letkf"])
@pytest.mark.parametrize("field", FIELDS)
def test_bounds_are_no_worse_than_clipping(field, name, inflation):
    (shape, upper, std), noise = FIELDS[field], np.random.default_rng(0).normal(size=(21, 400))
    smooth = gaussian_filter1d(noise, 3, mode="wrap")
    truth, ensemble = shape(torch.tensor(smooth / smooth.std())).split([1, 20])
    observe = da.ObservationModel(indices=range(0, 400, 5), std=std)
    arguments = ensemble, observe.sample(truth[0], generator()), observe
    method = LOCALIZED[name](ring(400, 6))
    bounded = da.Inflated(da.Bounded(method, 0, upper), **inflation)(*arguments)
    clipped = da.Inflated(method, **inflation)(*arguments).clamp(0, upper)
    assert (bounded.mean(0) - truth).norm() < 1.1 * (clipped.mean(0) - truth).norm()


def test_relaxation_leaves_the_mean_where_it_is():
    ensemble, observe = (1 + 2 * correlated(40, 1)).clamp(min=0), da.ObservationModel(std=0.3)
    plain, relaxed = (
        da.Inflated(da.Bounded(da.SerialEnSFLR(), 0), relaxation=share)(ensemble, [4.0], observe)
        for share in (0, 0.9)
    )
    close(relaxed.mean(), plain.mean(), 0.05)
    close(relaxed.std(), 0.1 * plain.std() + 0.9 * ensemble.std(), 0.1)


def test_a_users_wrapper_can_have_the_projection_come_last():
    class Shifted(Wrapper):
        def analyse(self, problem):
            if not self.filter.is_on_line(problem):
                return self.filter.on_line(problem, self.analyse)
            return self.filter.analyse(problem) - 1

    arguments = correlated(20, 3).exp(), [0.5], da.ObservationModel(indices=[0], std=0.5)
    analysis = Shifted(da.Bounded(da.ETKF(), 0))(*arguments)
    assert analysis.min() > 0
    close(analysis, (da.ETKF()(*arguments) - 1).clamp(min=0), 5e-3)
