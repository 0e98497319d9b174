"""What the command prints about a run."""

from typing import Any

from ensf_lr.diagnostics.series import SCORES


def full_report(metrics: dict[str, Any], folder: str) -> str:
    rows = {"status": _status(metrics)}
    rows |= {name: f"{metrics[name]:.4g}" for name in SCORES if metrics[name] is not None}
    for name, estimate in metrics["parameters"].items():
        rows[f"estimate of {name}"] = f"{estimate['mean']:.5g} ± {estimate['spread']:.2g}"
    if metrics["rejected"] is not None:
        rows["rejected"] = f"{metrics['rejected']} observations; result.nc marks which"
    rows |= {"seconds": f"{metrics['seconds']:.1f}", "output": folder}
    width = max(map(len, rows))
    return "\n".join(f"{name:<{width}}  {value}" for name, value in rows.items())


def one_line(metrics: dict[str, Any], scores: dict[str, float]) -> str:
    found = [f"{name} {value:.4g}" for name, value in scores.items() if metrics[name] is not None]
    return ", ".join([_status(metrics), *found])


def _status(metrics: dict[str, Any]) -> str:
    status = metrics["message"] or metrics["status"]
    return f"{status} (finished earlier, skipped)" if metrics.get("skipped") else status
