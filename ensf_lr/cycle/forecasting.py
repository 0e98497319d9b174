"""What a cycle asks of a model, beyond a plain forecast."""

from torch import Tensor, nn

from ensf_lr.cycle.estimation import AugmentedModel, with_buffers
from ensf_lr.dynamics.base import Dynamics


def constrained(model: nn.Module, ensemble: Tensor) -> Tensor:
    """Return the members on the model's domain, as the end of a forecast would leave them."""
    if isinstance(model, AugmentedModel):
        if not _limits(model.model):
            return ensemble
        return model.map_state(constrained, ensemble)
    if not isinstance(model, Dynamics):
        return ensemble
    ensemble = model._constrained(ensemble)
    return ensemble if model.clip is None else ensemble.clamp(-model.clip, model.clip)


def without_noise(model: nn.Module) -> nn.Module:
    """Return the model without the noise that it declares: itself, if it declares none."""
    if isinstance(model, AugmentedModel):
        return model.without_drift(without_noise(model.model))
    if isinstance(model, Dynamics) and model.noise_std is not None:
        return with_buffers(model, {"noise_std": None})
    return model


def _limits(model: Dynamics) -> bool:
    return model.clip is not None or model._overrides_constrain()
