"""A network with a history as the model of the command."""

import pandas as pd
import pytest
import torch

import ensf_lr as da
from tests.app.support import run_here, series
from tests.dynamics.test_networks import coast
from tests.support import close


class Damped(torch.nn.Module):
    def forward(self, x):
        return 0.6 * x[:, 0] + 0.3 * x[:, 1]


LEARNED = (
    "dynamics=learned",
    f"dynamics.step._target_={__name__}.Damped",
    "dynamics.history=2",
    "dynamics.batch=3",
    "filter=letkf",
    "localization.half_width=2",
    "score.last=null",
    "figure=false",
)


def test_the_command_cycles_a_masked_grid_as_the_library_does(tmp_path):
    dataset = coast()[0]
    dataset.to_netcdf(tmp_path / "coast.nc")
    table = pd.DataFrame({"time": [1, 2], "variable": "zeta", "y": 0.5, "x": 4.5, "value": [2, 3]})
    table.to_csv(tmp_path / "obs.csv", index=False)
    files = (
        "dynamics.grid=coast.nc",
        "data.ensemble=coast.nc",
        "data.observations=obs.csv",
    )
    with pytest.warns(UserWarning, match="has one time"):
        run_here(tmp_path, *LEARNED, *files, "+bounds.zeta=[null,5]", "dtype=float64")

    model = da.from_torch(step=Damped(), grid=da.Grid(dataset), history=2)
    upper = torch.full((2, model.grid.size), torch.inf)
    upper[:, model.grid.columns("zeta")] = 5
    letkf = da.LETKF(localization=da.Localization(model.coordinates, 2))
    method = da.Bounded(letkf, upper=upper.flatten())
    run = da.Assimilation(model, None, method, model.grid.pack(dataset).repeat(1, 2))
    for time, y, observe in model.grid.place(tmp_path / "obs.csv", std=0.1):
        run.step(time, y, observe=observe)
    expected = model.grid.unpack(run.ensemble[:, : model.grid.size].mean(0))
    stored = series(tmp_path / "out")["temp_analysis_mean"][-1]
    close(torch.tensor(stored.values), expected["temp"].values)


def test_an_equation_is_the_truth_of_a_networks_twin(tmp_path):
    twin = "+twin.dynamics={_target_:ensf_lr.Lorenz63}", "twin.cycles=3", "ensemble.size=8"
    network = "dynamics.shape=[3]", "dynamics.dt=0.2", "localization.positions=[0,1,2]"
    run_here(tmp_path, *LEARNED, *twin, *network, "dynamics.autocast=bfloat16")
    truth = torch.tensor(series(tmp_path / "out")["truth"].values)
    close(truth[1:], da.Lorenz63()(truth[:-1], 0, 0.2), 1e-3)
