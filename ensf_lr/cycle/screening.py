"""Deciding which observations a cycle assimilates."""

from torch import Tensor

from ensf_lr.runtime.shard import Shard


def gross_errors(
    y: Tensor, predicted: Tensor, noise_std: Tensor, threshold: float, shard: Shard
) -> Tensor:
    """Return which observations lie over `threshold` standard deviations from their forecast."""
    mean = shard.mean(predicted)
    variance = shard.variance(predicted - mean) + noise_std.to(mean).square()
    return (y - mean).abs() > threshold * variance.sqrt()
