"""Cycle a learned model of the Pacific's sea-surface temperature, beside having no model.

python -m experiments.pacific_learned pacific_sst.nc

The file is that of experiments.pacific. Three convolutions learn to forecast a month from the last
two, on the first 324 months. The months from 1997 on are then observed in random sea cells, with a
noise of 0.3 K. The score is the RMSE of the analysis mean over the sea, averaged over the months.
Each seed trains another network and draws other cells.
"""

import argparse
import warnings

import numpy as np
import torch
import xarray as xr
from torch import Tensor, nn

import ensf_lr as da

TRAINING_MONTHS, MEMBERS, NOISE, HALF_WIDTH = 324, 40, 0.3, 4000
# points, and whether they are new each month
NETWORKS = ((20, True), (20, False), (100, True), (100, False))
COLUMNS = ("no model", "cycled, with error samples", "cycled, with a factor of 1.3")


class Network(nn.Module):
    """Maps `(batch, 2, lat, lon)`, newest first, to the next month."""

    def __init__(self, shape: torch.Size, channels: int = 16) -> None:
        super().__init__()
        # Two learnt maps tell the convolutions where they are.
        self.place = nn.Parameter(0.1 * torch.randn(2, *shape))
        self.layers = nn.Sequential(
            *(nn.Conv2d(4, channels, 5, padding="same"), nn.GELU()),
            *(nn.Conv2d(channels, channels, 3, padding="same", dilation=4), nn.GELU()),
            nn.Conv2d(channels, 1, 3, padding="same", dilation=2),
        )

    def forward(self, x: Tensor) -> Tensor:
        return x[:, 0] + self.layers(torch.cat([x, self.place.expand_as(x)], 1))[:, 0]


def trained(months: Tensor, steps: int = 300) -> Network:
    """Fit a network to `(months, lat, lon)` fields that are NaN on land."""
    sea, threes = months[0].isfinite(), months.nan_to_num().unfold(0, 3, 1).movedim(-1, 1).flip(1)
    network = Network(sea.shape)
    optimizer = torch.optim.AdamW(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.005, steps)
    for batch in threes[torch.randint(len(threes), (steps, 8))]:
        # Analyses are rougher than the archive, and a network that has seen no noise amplifies it.
        noisy = batch[:, 1:] + NOISE * sea * torch.randn_like(batch[:, 1:])
        optimizer.zero_grad()
        (network(noisy) - batch[:, 0])[:, sea].square().mean().backward()
        optimizer.step(), schedule.step()
    return network.eval()


def scores(history: xr.Dataset, seed: int) -> np.ndarray:
    """Return the RMSE for each of `NETWORKS` and `COLUMNS`."""
    torch.manual_seed(seed)
    grid = da.Grid(history, member_dim="time")
    network = trained(torch.tensor(history["sst"].values[:TRAINING_MONTHS]).float())
    model = da.from_torch(step=network, dt=1, grid=grid, history=2)
    past, truths = grid.pack(history).float().tensor_split([TRAINING_MONTHS])
    pairs = torch.cat([past[1:], past[:-1]], 1)
    with torch.no_grad():
        errors = past[2:] - model(pairs[:-1], 0, 1)[:, : grid.size]
    members = pairs[: 8 * MEMBERS : 8]

    def serial(coordinates: da.Coordinates) -> da.SerialEnSFLR:
        return da.SerialEnSFLR(localization=da.Localization(coordinates, HALF_WIDTH))

    found = np.empty((len(NETWORKS), len(COLUMNS), len(truths)))
    for row, (points, moving) in enumerate(NETWORKS):
        no_model, runs = serial(grid.coordinates), []
        for month, truth in enumerate(truths):
            if moving or not month:
                observe = da.ObservationModel(indices=torch.randperm(grid.size)[:points], std=NOISE)
            y = observe.sample(truth)
            runs = runs or [
                da.Assimilation(
                    model, observe, da.Inflated(serial(model.coordinates), **aid), members
                )
                for aid in ({"additive": errors}, {"factor": 1.3})
            ]
            analyses = [no_model(members[:, : grid.size], y, observe)]
            analyses += [run.step(month, y, observe=observe)[:, : grid.size] for run in runs]
            found[row, :, month] = [(a.mean(0) - truth).square().mean().sqrt() for a in analyses]
    return found.mean(-1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    options = parser.parse_args()
    warnings.simplefilter("ignore", da.LostTruthWarning)  # The table shows it.
    history = xr.load_dataset(options.path)
    found = np.stack([scores(history, seed) for seed in options.seeds], -1)
    print(f"| points | {' | '.join(COLUMNS)} | gain, worst and best seed |\n{'| --- ' * 5}|")
    for (points, moving), row in zip(NETWORKS, found, strict=True):
        name, gains = f"{points}, {'new each month' if moving else 'fixed'}", 1 - row[1] / row[0]
        means = " | ".join(f"{mean:.3f}" for mean in row.mean(1))
        gain = f"{1 - row[1].mean() / row[0].mean():.0%}; {gains.min():.0%} to {gains.max():.0%}"
        print(f"| {name} | {means} | {gain} |")


if __name__ == "__main__":
    main()
