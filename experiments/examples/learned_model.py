"""Learn Kuramoto–Sivashinsky with a small network, and cycle that against the true equation.

Every eighth point is seen through an arctan. The rival is the same filter with no model, whose
members are past states. It takes about a minute on a CPU; `--quick` trains and cycles less.
"""

import sys

import torch
from torch import nn

import ensf_lr as da

QUICK = "--quick" in sys.argv
POINTS, INTERVAL, MEMBERS = 128, 2.0, 40
TRAINING_STEPS, CYCLES = (200, 40) if QUICK else (1500, 200)


class Network(nn.Module):
    """Maps the last two states, `(batch, 2, points)` and newest first, to the next."""

    def __init__(self):
        super().__init__()
        ring = {"kernel_size": 7, "padding": "same", "padding_mode": "circular"}
        self.layers = nn.Sequential(
            *(nn.Conv1d(2, 24, **ring), nn.GELU()),
            *(nn.Conv1d(24, 24, **ring), nn.GELU()),
            nn.Conv1d(24, 1, **ring),
        )

    def forward(self, x):
        return x[:, 0] + self.layers(x)[:, 0]


def run(equation, runs, steps):
    """Return `(runs, steps, points)` states on the attractor."""
    states = [equation(torch.randn(runs, POINTS), 0, 200)]
    for _ in range(steps - 1):
        states.append(equation(states[-1], 0, INTERVAL))
    return torch.stack(states, 1)


torch.manual_seed(0)
equation = da.KuramotoSivashinsky(POINTS)
archive = run(equation, 50, 60).unfold(1, 3, 1).flatten(0, 1).mT.flip(1)  # threes, newest first
targets, inputs = archive[:, 0], archive[:, 1:]

network = Network()
optimizer = torch.optim.Adam(network.parameters())
schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, TRAINING_STEPS)
for batch in torch.randint(len(archive), (TRAINING_STEPS, 32)):
    optimizer.zero_grad()
    # Analyses are rougher than the equation's states, so the network must tolerate noise.
    noisy = inputs[batch] + 0.05 * torch.randn_like(inputs[batch])
    (network(noisy) - targets[batch]).square().mean().backward()
    optimizer.step(), schedule.step()
with torch.no_grad():
    errors = targets - network.eval()(inputs)
print(f"the network's error in one step is {errors.std():.3f}, of a signal of {targets.std():.2f}")

truth, times = run(equation, 1, CYCLES)[0], INTERVAL * torch.arange(CYCLES)
observe = da.ObservationModel(da.Arctan(), indices=range(0, POINTS, 8), std=0.05)
observations, members = observe.sample(truth), inputs[torch.randperm(len(inputs))[:MEMBERS]]
scored = slice(CYCLES // 2, None)

ring = equation.coordinates
model = da.from_torch(step=network, dt=INTERVAL, shape=(POINTS,), history=2, coordinates=ring)
for half_width in (4, 8, 16):
    serial = da.SerialEnSFLR(localization=da.Localization(ring, half_width))
    means = torch.stack([serial(members[:, 0], y, observe).mean(0) for y in observations])
    no_model = (means - truth)[scored].square().mean(1).sqrt().mean()

    serial = da.SerialEnSFLR(localization=da.Localization(model.coordinates, half_width))
    method = da.Inflated(serial, adaptive=True, additive=errors)
    result = da.assimilate(
        model, observe, method, members.flatten(1), times, observations, truth=truth
    )
    cycled = result.rmse[scored].mean()
    print(f"half-width {half_width:2}: no model RMSE {no_model:.3f}, cycled RMSE {cycled:.3f}")
