import pytest
import torch

import ensf_lr as da
from ensf_lr.runtime.randomness import stream
from ensf_lr.runtime.shard import Shard
from tests.simulated_device import DEVICE, simulated_device
from tests.support import close, small_twin


def test_the_truth_depends_on_the_seed_alone():
    first, same, other = (
        small_twin(**options)[2].simulate()
        for options in ({}, {"members": 7, "dtype": torch.float32}, {"seed": 1})
    )
    assert all(map(torch.equal, first, same))
    assert not any(map(torch.equal, first, other))


def test_the_truth_follows_the_model_and_is_observed_with_the_stated_noise():
    model, observe = da.Lorenz96(200), da.ObservationModel(indices=range(0, 200, 2), std=0.5)
    y, truth = short_twin(model, observe, cycles=20, interval=0.06).simulate()
    close(model(truth[:-1], 0.0, 0.06), truth[1:], 1e-9)
    assert (y - observe(truth)).std() == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize("start", [None, da.ClimatologyStart(steps=6000, chains=1)])
def test_the_climatology_has_the_known_moments_of_lorenz96(start):
    observe = da.ObservationModel(std=1.0)
    with da.compilation("auto"):
        twin = short_twin(da.Lorenz96(), observe, members=500, start=start)
    assert len(twin.ensemble.unique(dim=0)) == 500
    assert twin.ensemble.mean() == pytest.approx(2.34, abs=0.1)
    assert twin.ensemble.std() == pytest.approx(3.64, abs=0.1)


def test_substeps_add_stops_without_observations():
    options = {
        "members": 3,
        "cycles": 2,
        "interval": 0.1,
        "start": da.GaussianStart(),
        "substeps": 2,
    }
    twin = da.TwinExperiment(da.Lorenz63(), da.ObservationModel(std=1.0), **options)
    assert twin.times == pytest.approx([0, 0.05, 0.1, 0.15])
    assert twin.simulate()[0].isnan().all(1).tolist() == [False, True, False, True]


def test_a_size_that_cannot_fit_is_refused_before_allocating():
    with pytest.raises(da.InputError, match="GiB of memory"):
        da.TwinExperiment(
            da.Lorenz96(10**7), da.ObservationModel(std=1.0), members=10**7, cycles=1, interval=1
        )


def short_twin(model=None, observe=None, **options):
    options = {"members": 4, "cycles": 3, "interval": 0.05, "start": da.GaussianStart(), **options}
    return da.TwinExperiment(
        model or da.Lorenz96(), observe or da.ObservationModel(std=1.0), **options
    )


@pytest.mark.parametrize("redraw", [False, True])
def test_a_share_of_the_components_is_observed(redraw):
    observe = da.ObservationModel(da.Arctan(), range(0, 40, 2), torch.linspace(1e-6, 2e-6, 20))
    twin = short_twin(observe=observe, share=0.25, redraw=redraw)
    table, truth = twin.simulate()
    seen = ~table.isnan()
    assert seen.sum(1).tolist() == [5] * 3
    assert len(seen.unique(dim=0)) == (3 if redraw else 1)
    close(table[seen], truth[:, ::2].atan()[seen], 1e-5)
    for cycle, step in enumerate(twin.starting_at(1), 1):
        close(step.y, table[cycle, seen[cycle]], 0)
        close(step.y, step.observe(step.truth), 1e-5)
        close(step.observe.noise_std(), observe.std[seen[cycle]], 0)
    other = short_twin(observe=observe, share=0.25, redraw=redraw, seed=1).simulate()[0]
    assert not torch.equal(other.isnan(), ~seen)


@pytest.mark.parametrize("dynamics", [{"forcing": 9}, da.Lorenz96(forcing=9.0)])
def test_the_truth_runs_with_its_own_constants(dynamics):
    model = da.Lorenz96()
    truth = short_twin(model, dynamics=dynamics).simulate()[1]
    close(da.Lorenz96(forcing=9.0)(truth[:-1], 0.0, 0.05), truth[1:], 1e-9)
    assert model.forcing == 8


def test_members_can_start_around_the_truth():
    start = da.GaussianStart(std=0.5, truth_std=3.0, truth_spinup=0.3, around_truth=True)
    twin = short_twin(start=start, members=1000)
    errors = twin.ensemble - twin.simulate()[1][0]
    assert errors.mean(0).abs().max() < 4 * 0.5 / 1000**0.5
    assert errors.std() == pytest.approx(0.5, rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"share": 0}, "share must be positive"),
        ({"share": 25}, "share must be at most 1"),
        ({"redraw": True}, "redraw needs a share"),
        ({"dynamics": {"forsing": 9}}, "constants of Lorenz96 are .*forcing"),
        ({"dynamics": da.Lorenz63()}, "gives the truth 3 components"),
        (
            {"share": 0.5, "observe": da.ObservationModel(da.Linear([[1.0, 1.0]]), [0, 1], 1.0)},
            "one function to each component",
        ),
    ],
)
def test_a_twin_refuses_what_it_cannot_do(options, message):
    with pytest.raises(da.InputError, match=message):
        short_twin(**options)


class OneOfThree(Shard):
    """A rank that exchanges nothing, and computes for itself what rank 0 would."""

    ranks = 3

    def __init__(self, rank, members):
        self.rank, self.members = rank, members

    def count(self, local):
        return self.members

    def from_first(self, compute, like):
        return compute()


@pytest.mark.parametrize(
    ("start", "members", "dim"),
    [
        (da.GaussianStart(1.0, 2.0, around_truth=True), 7, 5),
        (da.GaussianStart(), 11, 80_001),
        (da.ClimatologyStart(steps=40, chains=4, settle=3), 11, 6),
    ],
)
def test_each_rank_draws_its_own_part_of_the_same_ensemble(start, members, dim):
    options = {"model": da.Lorenz96(dim), "members": members, "start": start}
    parts = [
        short_twin(shard=OneOfThree(rank, members), own_members=True, **options).ensemble
        for rank in range(3)
    ]
    assert torch.equal(torch.cat(parts), short_twin(**options).ensemble)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_members_drawn_in_pieces_are_those_of_one_draw(dtype):
    ensemble = torch.empty(11, 80_001, dtype=dtype)
    da.GaussianStart().draw(da.Lorenz96(80_001), ensemble, 5)
    generator = stream(5, "ensemble", ensemble.device)
    assert torch.equal(ensemble, torch.empty_like(ensemble).normal_(generator=generator))


@pytest.mark.parametrize("operator", [da.Arctan(), torch.nn.Tanh()])
def test_a_seed_has_one_truth_on_every_device(operator):
    def twin(device):
        model, observe = da.Lorenz96(8, noise_std=0.1), da.ObservationModel(operator, std=0.5)
        options = {"members": 4, "cycles": 3, "interval": 0.1, "device": device}
        made = da.TwinExperiment(
            model, observe, start=da.ClimatologyStart(40, settle=50), **options
        )
        return made.ensemble, *made.simulate()

    with simulated_device() as counts:
        found = twin(DEVICE)
        assert all(values.device == DEVICE for values in found)
        assert counts.launches.total() < 100
        found = [values.cpu() for values in found]
    assert all(map(torch.equal, found, twin("cpu")))
