"""The order of a serial analysis, and its two steps."""

import numpy as np
import pytest
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import ensf_lr as da
from ensf_lr.filters.base import Tile
from ensf_lr.filters.localization.reach import ObservationTypes
from ensf_lr.filters.localization.tapers import gaspari_cohn
from ensf_lr.filters.serial import order as ordering
from ensf_lr.filters.serial import plan as planning
from ensf_lr.filters.serial import serial_ensf_lr
from ensf_lr.observations.located import located
from tests.simulated_device import DEVICE, simulated_device
from tests.support import Apply, close, correlated, generator, ring

pytestmark = pytest.mark.filterwarnings("error::ensf_lr.CompilationWarning")

PLACES, LEVELS = 24, 3
DIM = PLACES * LEVELS
# Three levels over a ring of hills.
POSITIONS = np.array([(x, z + np.sin(x)) for z in range(LEVELS) for x in range(PLACES)])


@pytest.fixture(params=[False, True], ids=["torch", "native"])
def both_ways(request):
    with da.compilation(request.param):
        yield


def problem_of(ensemble, y, observe):
    y = torch.as_tensor(y, dtype=ensemble.dtype)
    return da.Problem(ensemble, observe(ensemble), y, observe, observe.likelihood(y), generator())


def passes_of(localization, observe, dim):
    ensemble = torch.randn(3, dim)
    problem = problem_of(ensemble, observe(ensemble)[0], observe)
    order = da.SerialEnSFLR(localization=localization)._plan(problem).order
    return np.split(order.observations, order.starts[1:-1])


def terrain(half_width):
    coordinates = da.Coordinates(POSITIONS, period=[PLACES, None]).extended(2)
    return da.Localization(coordinates, dict(zip(coordinates.axes, half_width, strict=True)))


def taper(site, across, up):
    gaps = np.abs(POSITIONS - POSITIONS[site])
    along = np.minimum(gaps[:, 0], PLACES - gaps[:, 0])
    return np.append(gaspari_cohn(np.hypot(along / across, gaps[:, 1] / (up or np.inf))), [1, 1])


def textbook(ensemble, sites, y, std, tapers):
    """Anderson's (2003) serial EAKF. Return the analysis, the innovations and their variances."""
    x, found = ensemble.numpy().copy(), []
    for site, value, rho in zip(sites, y, tapers, strict=True):
        anomalies = x - x.mean(0)
        own, variance = anomalies[:, site], x[:, site].var(ddof=1)
        d, total = value - x[:, site].mean(), variance + std**2
        increments = variance / total * d + (std / total**0.5 - 1) * own
        x += np.outer(increments, rho * (own @ anomalies) / (own @ own))
        found.append((d, total))
    return x, *np.transpose(found)


@given(st.integers(10, 200), st.floats(0.6, 8), st.integers(0, 1000))
def test_a_pass_never_touches_a_component_twice(dim, half_width, seed):
    indices = np.random.default_rng(seed).permutation(dim)[: dim // 2]
    passes = passes_of(ring(dim, half_width), da.ObservationModel(indices=indices, std=1.0), dim)
    assert sorted(np.concatenate(passes)) == list(range(dim // 2))
    for observations in passes:
        gaps = np.abs(indices[observations, None] - np.arange(dim))
        assert (np.minimum(gaps, dim - gaps) < 2 * half_width).sum(0).max() == 1


def test_the_number_of_passes_does_not_grow_with_the_state():
    def count(dim):
        observe = da.ObservationModel(indices=range(0, dim, 4), std=1.0)
        return len(passes_of(ring(dim, 4), observe, dim))

    assert count(4000) == count(400) <= 5


@pytest.mark.parametrize("half_width", [1, 25])
def test_the_kernel_finds_the_same_order(half_width):
    observe = da.ObservationModel(indices=np.random.default_rng(0).integers(300, size=500), std=1.0)
    expected = passes_of(ring(300, half_width), observe, 300)
    with da.compilation(True):
        found = passes_of(ring(300, half_width), observe, 300)
    assert [each.tolist() for each in found] == [each.tolist() for each in expected]


def test_a_batched_pass_equals_its_observations_taken_one_by_one():
    localization = da.Localization(da.Coordinates(range(30), period=30).extended(2), 2.0)
    ensemble, indices = correlated(25, 32), list(range(0, 30, 3))
    observe, y = da.ObservationModel(da.Arctan(), indices, std=0.2), correlated(1, 10)[0].atan()
    method, one_by_one = da.SerialEnSFLR(localization=localization), ensemble
    passes = passes_of(localization, observe, 32)
    assert len(passes) < len(indices)
    for k in np.concatenate(passes):
        one_by_one = method(
            one_by_one, y[k : k + 1], da.ObservationModel(da.Arctan(), [indices[k]], 0.2)
        )
    close(method(ensemble, y, observe), one_by_one, 5e-3)


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("half_width", [(2, None), (1.5, 0.8)])
def test_a_linear_analysis_is_the_textbook_s(half_width, large, both_ways, monkeypatch):
    if large:  # Take the paths of a state that is far larger.
        monkeypatch.setattr(ordering, "_FEW_WEIGHTS", 0)
        monkeypatch.setattr(ordering, "_WEIGHTS_AT_ONCE", 200)
        monkeypatch.setattr(planning, "_WEIGHTS_AT_ONCE", 50)
    rng, ensemble = np.random.default_rng(0), correlated(12, DIM + 2)
    sites, y, localization = rng.integers(DIM, size=30), rng.normal(size=30), terrain(half_width)
    observe = da.ObservationModel(indices=sites, std=0.5)
    order = np.concatenate(passes_of(localization, observe, DIM + 2))
    tapers = [taper(site, *half_width) for site in sites[order]]
    expected = textbook(ensemble, sites[order], y[order], 0.5, tapers)[0]
    method = da.SerialEnSFLR(localization=localization)
    close(method(ensemble, y, observe), expected, 1e-9)
    update = method.prepare(problem_of(ensemble, y, observe).read_part())
    close(update(Tile(ensemble)), expected, 1e-9)


def test_innovations_are_those_of_the_given_order(both_ways):
    rng, ensemble = np.random.default_rng(1), correlated(12, DIM + 2)
    sites, y, order = rng.integers(DIM, size=30), rng.normal(size=30), rng.permutation(30)[:25]
    y[order[-1]] = np.nan
    problem = problem_of(ensemble, y, da.ObservationModel(indices=sites, std=0.5)).read_part()
    found = da.SerialEnSFLR(localization=terrain((1.5, 0.8))).innovations(problem, order)
    used = order[:-1]
    tapers = [taper(site, 1.5, 0.8) for site in sites[used]]
    expected = textbook(ensemble, sites[used], y[used], 0.5, tapers)[1:]
    for actual, right in zip(found, expected, strict=True):
        close(actual, np.append(right, np.nan), 1e-9)


def test_each_type_has_its_own_half_width_and_spares_what_it_is_told_to(both_ways):
    ensemble, sites, y = correlated(12, DIM + 2), np.array([3, 5, 4]), np.array([1.0, -1.0, 0.5])
    observe, coordinates = da.ObservationModel(indices=sites, std=0.5), terrain((1, 1)).coordinates
    across, top = coordinates.axes[0], range(2 * PLACES, DIM)
    observe.types = ObservationTypes(
        np.arange(3), [{across: 1}, {across: 3}, None], [[], [], [top]]
    )
    tapers = np.stack([taper(3, 1, None), taper(5, 3, None), np.ones(DIM + 2)])
    tapers[2, top] = 0
    method = da.SerialEnSFLR(localization=da.Localization.by_type(coordinates))
    close(method(ensemble, y, observe), textbook(ensemble, sites, y, 0.5, tapers)[0], 1e-9)


SITES = np.random.default_rng(2).integers(DIM - 1, size=14)
PAIRS = np.stack([SITES, SITES + 1], 1)
NETWORKS = {
    "arctan": lambda: da.ObservationModel(da.Arctan(), SITES, 0.05),
    "located": lambda: located(PAIRS, np.full(PAIRS.shape, 0.5), std=0.05),
    "product": lambda: da.ObservationModel(
        Apply(lambda x: x[..., ::2].tanh() + x[..., 1::2].square()), PAIRS.ravel(), 0.05
    ),
    "unknown gain": lambda: da.ObservationModel(
        Apply(lambda x: x[..., :-1] * (1 + x[..., -1:])), [*SITES, DIM], 0.05
    ),
}
OPTIONS = [{}, {"widen": "correlated", "shrinkage": 4, "rotate": True}, {"transport": "sde"}]


@pytest.mark.parametrize("half_width", [None, (1, None), (1, 0.8)])
@pytest.mark.parametrize(
    ("name", "options"), [(name, o) for name in NETWORKS for o in OPTIONS[: 3 - (name != "arctan")]]
)
def test_the_analysis_does_not_depend_on_the_tiles(name, options, half_width, both_ways):
    ensemble, observe, y = (
        0.1 * correlated(12, DIM + 2),
        NETWORKS[name](),
        0.6 * correlated(1, 14)[0],
    )
    y[3] = torch.nan
    localization = half_width and terrain(half_width)
    method = da.SerialEnSFLR(climatological_std=1.0, localization=localization, **options)
    expected = method(ensemble, y, observe, generator())
    scattered = np.random.default_rng(0).permutation(DIM + 2)
    for columns in np.arange(4), np.sort(scattered[:30]), np.sort(scattered[30:]):
        problem = problem_of(ensemble, y, observe).read_part()._replace(wanted=columns)
        analysis = method.prepare(problem)(Tile(ensemble[:, columns], columns))
        close(analysis, expected[:, columns], 1e-9)


def on_a_gpu(method, ensemble, y, observe):
    """Return the analysis on the simulated device, and what a second one asks of that."""
    with simulated_device() as counts:
        arguments = ensemble.to(DEVICE), y.to(DEVICE), observe.to(DEVICE)
        method.to(DEVICE)(*arguments)
        counts.clear()
        return method(*arguments).cpu(), counts


@pytest.mark.parametrize("half_width", [None, 6])
def test_a_small_analysis_leaves_a_gpu_for_the_host(half_width, both_ways):
    ensemble, y = 0.1 * correlated(12, DIM), 0.6 * correlated(1, 14)[0]
    localization = half_width and ring(DIM, half_width)
    method = da.SerialEnSFLR(climatological_std=1.0, shrinkage=4, localization=localization)
    expected = method(ensemble, y, NETWORKS["arctan"]())
    analysis, counts = on_a_gpu(method, ensemble, y, NETWORKS["arctan"]())
    close(analysis, expected)
    assert counts.launches.total() <= 60
    assert counts.waits.total() <= 10


@pytest.mark.parametrize("name", ["arctan", "located"])
def test_a_gpu_replays_a_large_ensemble_without_waiting(name, monkeypatch):
    monkeypatch.setattr(serial_ensf_lr, "_GPU_ELEMENTS", 0)
    ensemble, y = 0.1 * correlated(12, DIM + 2), 0.6 * correlated(1, 14)[0]
    options = {"climatological_std": 1.0, "shrinkage": 4, "widen": "correlated"}
    method = da.SerialEnSFLR(localization=terrain((1, 0.8)), **options)
    with da.compilation(True):
        expected = method(ensemble, y, NETWORKS[name]())
        analysis, counts = on_a_gpu(method, ensemble, y, NETWORKS[name]())
    close(analysis, expected)
    assert counts.launches["steps.regress"] > 0
    assert not {"steps.regress", "steps.widen", "steps.step_2"} & set(counts.waits)


def test_types_are_refused_by_a_filter_that_would_ignore_them():
    observe = da.ObservationModel(indices=[0], std=1.0)
    observe.types = ObservationTypes(np.zeros(1, dtype=int), [1.0], [[]])
    for method in da.Inflated(da.SerialEnSFLR(), 1.1), da.EnSFLR(localization=ring(4, 1)):
        with pytest.raises(da.InputError, match="would ignore the half_width"):
            method(correlated(5, 4), [0.0], observe)


@pytest.mark.parametrize("taper", ["gaspari_cohn", "gaussian"])
@pytest.mark.parametrize("depth", [20.0, 2.5], ids=["on a level", "above the top level"])
def test_levels_and_surface_fields_on_the_sphere_get_their_own_weights(taper, depth, both_ways):
    axes = {"depth": [5.0, 20, 50], "lat": np.arange(-20.0, 21, 8), "lon": np.arange(0.0, 360, 45)}
    fields = {"t": (list(axes), np.zeros((3, 6, 8))), "h": (["lat", "lon"], np.zeros((6, 8)))}
    grid = da.Grid(xr.Dataset(fields, axes))
    points = {"lat": [4.0, 9, 4], "lon": [0.0, 350, 45], "depth": [20.0, 30, depth]}
    observe, ensemble = grid.observe("t", std=0.5, **points), correlated(12, grid.size)
    localization = da.Localization(grid.coordinates, {"horizontal": 3000, "depth": 15}, taper)
    for k in range(3):  # Alone, an observation moves a cell by ρ times the full increment.
        y = torch.full((3,), torch.nan).index_fill(0, torch.tensor(k), 1.0)
        rho = localization.weights(np.asarray(observe.positions)[k], grid.coordinates.positions)
        if len(read := observe.footprint(ensemble).reads[[k]].indices) == 1:
            rho[observe.indices[read]] = 1
        expected = (da.SerialEnSFLR()(ensemble, y, observe) - ensemble) * torch.from_numpy(rho)
        problem = problem_of(ensemble, y, observe).read_part()
        update = da.SerialEnSFLR(localization=localization).prepare(problem)
        close(update(Tile(ensemble)) - ensemble, expected)


def test_threads_share_the_replay_of_a_smoother_s_copies(monkeypatch):
    ensemble, observe = (
        0.1 * torch.randn(12, 8000).double(),
        da.ObservationModel(None, [0, 9, 3990], 0.1),
    )
    problem = problem_of(ensemble, [1.0, -1.0, 0.5], observe)._replace(copies=2)
    method = da.SerialEnSFLR(climatological_std=1.0, localization=ring(4000, 900))
    expected = method.analyse(problem)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    with da.compilation(True):
        close(method.prepare(problem.read_part())(problem.tile), expected)
