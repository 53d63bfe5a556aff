"""The few figures that sum up a run, each written to the precision that it has."""

from typing import Any

from dcv.report.precision import to_within, with_interval

_COUNTS = {
    "scenarios": "Test scenarios",
    "failed_scenarios": "Failed scenarios",
    "no_solution_scenarios": "No solution of c = 0",
}
_MOST_VIOLATIONS = 4


def headlines(metrics: dict[str, Any]) -> list[tuple[str, str]]:
    """Return labels and figures, as the command prints them and the report shows them."""
    rows = _losses(metrics) if "loss_mean" in metrics else []
    if not rows and "cost_mean" in metrics:
        mean, error = metrics["cost_mean"], metrics.get("cost_ci95")
        rows.append(("Mean cost", _mean_with_interval(metrics, "cost") if error else f"{mean:.6g}"))
    rows += [(label, str(metrics[key])) for key, label in _COUNTS.items() if key in metrics]
    errors = metrics.get("input_rmse", {})
    rows += [(f"Held-out error of {name}", f"{error:.3g}") for name, error in errors.items()]
    return rows + _violations(metrics) + _assurances(metrics)


def mean_loss(metrics: dict[str, Any], scale: float = 1.0) -> str:
    """Write `scale` times the mean loss with its interval, or the accuracy that it is below."""
    accuracy = metrics.get("loss_accuracy", 0.0)
    if metrics.get("loss_ci95", 0.0) > accuracy:
        return _mean_with_interval(metrics, "loss", scale)
    return _loss(scale * metrics["loss_mean"], scale * accuracy)


def _mean_with_interval(metrics: dict[str, Any], name: str, scale: float = 1.0) -> str:
    mean, error = metrics[f"{name}_mean"], metrics[f"{name}_ci95"]
    low = metrics.get(f"{name}_ci95_low", mean - error)  # stored metrics may lack the ends
    high = metrics.get(f"{name}_ci95_high", mean + error)
    return with_interval(scale * mean, scale * low, scale * high)


def _loss(loss: float, accuracy: float) -> str:
    return f"below {accuracy:.1g}" if abs(loss) < accuracy else f"{loss:.3g}"


def _losses(metrics: dict[str, Any]) -> list[tuple[str, str]]:
    accuracy, error = metrics.get("loss_accuracy", 0.0), metrics.get("loss_ci95", 0.0)
    label = "Mean loss, with 95 % interval" if error > accuracy else "Mean loss"
    rows = [(label, mean_loss(metrics))]
    if "excess_percent" in metrics:
        percent = 100 / abs(metrics["optimal_cost_mean"])
        rows.append(("Above the optimum, %", mean_loss(metrics, percent)))
    if share := metrics.get("loss_percent_of_spread"):
        percent = share / metrics["loss_mean"]
        rows.append(("Mean loss, % of the optimal costs' spread", mean_loss(metrics, percent)))
    rows.append(("Largest loss", _loss(metrics["loss_max"], accuracy)))
    if "lagrangian_loss_mean" in metrics:
        rows.append(("Mean Lagrangian loss", _loss(metrics["lagrangian_loss_mean"], accuracy)))
    for key, label in (("cost_mean", "Mean cost"), ("optimal_cost_mean", "Mean optimal cost")):
        rows.append((label, to_within(metrics[key], max(error, 10 * accuracy))))
    return rows


def _assurances(metrics: dict[str, Any]) -> list[tuple[str, str]]:
    rows = []
    if "risk_bound" in metrics:
        counts = f"{metrics['risk_events']} in {metrics['risk_trials']}"
        bound = f"at most {100 * metrics['risk_bound']:.3g} % ({counts})"
        rows.append(("Risk of a violation or failure, 95 % bound", bound))
    if "average_cost" in (long := metrics.get("long_run", {})):
        best = (
            f" (best steady: {long['best_steady_cost']:.4g})" if "best_steady_cost" in long else ""
        )
        rows.append(("Average cost in the long run", f"{long['average_cost']:.4g}{best}"))
    if "spectral_radius" in metrics:
        rows.append(("Spectral radius at rest", f"{metrics['spectral_radius']:.4g}"))
    return rows


def _violations(metrics: dict[str, Any]) -> list[tuple[str, str]]:
    largest, broken = metrics.get("violation_max", {}), violated(metrics)
    named = broken[:_MOST_VIOLATIONS]
    rows = [(f"Largest violation of {name}", f"{largest[name]:.3g}") for name in named]
    if len(largest) > len(named):
        label = "Other constraints violated" if named else "Constraints violated"
        rows.append((label, f"{len(broken) - len(named)} of {len(largest) - len(named)}"))
    return rows


def violated(metrics: dict[str, Any]) -> list[str]:
    """Return the constraints that were broken by more than rounding, the most often first."""
    shares = metrics.get("violation_share", metrics.get("violation_max", {}))
    return sorted((name for name in shares if shares[name] > 0), key=lambda name: -shares[name])
