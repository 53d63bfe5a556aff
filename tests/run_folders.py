"""Run folders with chosen losses, as the command leaves them."""

import json

import numpy as np
import yaml


def write_run(folder, losses, *, label="dcv", seed=0, given=None, optimal=1.0, **metrics):
    """A loss of NaN is a scenario that failed."""
    losses = np.asarray(losses, float)
    good = np.flatnonzero(np.isfinite(losses))
    (folder / ".hydra").mkdir(parents=True)
    hydra = {"overrides": {"task": []}, "runtime": {"choices": {"method": label}}}
    (folder / ".hydra" / "hydra.yaml").write_text(yaml.dump({"hydra": hydra}))
    (folder / ".hydra" / "config.yaml").write_text(yaml.dump({"seed": seed} | (given or {})))
    (folder / "config.yaml").write_text(yaml.dump({"method": {"stages": [f"chosen for {seed}"]}}))
    rows = "".join(f"{i},{optimal + losses[i]},{optimal},{losses[i]}\n" for i in good)
    (folder / "scenarios.csv").write_text(f"scenario,cost,optimal_cost,loss\n{rows}")
    usual = {"case": "tank", "method": "dcv", "seed": seed, "evaluation_seed": 0, "noise": True}
    usual |= {"test_key": str(len(losses)), "failed_scenarios": len(losses) - len(good)}
    usual |= {"loss_mean": losses[good].mean(), "loss_max": losses[good].max()}
    (folder / "metrics.json").write_text(json.dumps(usual | {"violation_max": {}} | metrics))
