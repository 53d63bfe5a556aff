"""Every batch method on the same 1000 noisy scenarios of the fed-batch reactor, at +-10 %."""

from typing import Any

import numpy as np

import dcv
from experiments.intervals import estimate, ratio
from experiments.study import Study

SCENARIOS = 1000
PUBLISHED = {  # Zhou et al., as (constant, cA, cB, V) with u in l/min
    "ldsoc": [6.4777e-5, -1.1177e-3, 8.4840e-3, -4.9812e-4],
    "gdsoc": [-1.8894e-4, 7.4750e-4, -3.1080e-4, 3.4359e-4],
    "gdsoc_shortcut": [6.6631e-5, 5.9681e-4, 8.3775e-5, 1.4724e-4],
}


def main() -> None:
    case = dcv.cases.fed_batch()
    nominal = dcv.dataset(dcv.cases.fed_batch(spread=0), scenarios=1)["u"]
    designs: dict[str, dict[str, Any]] = {
        "nominal inputs, open loop": {"method": "fixed", "H": np.outer(nominal, [1, 0, 0, 0])},
        **{f"published {name}": {"method": "fixed", "H": H} for name, H in PUBLISHED.items()},
        **{
            f"{method}, structure {structure}": {"method": method, "structure": structure}
            for method in PUBLISHED
            for structure in (3, 2, 1)
        },
        "direct, structure 3": {"method": "direct"},
    }
    results = {
        label: dcv.evaluate(dcv.fit(case, **options), case, scenarios=SCENARIOS)
        for label, options in designs.items()
    }
    baselines = [results[f"published {n}"].scenarios["loss"] for n in ("gdsoc", "gdsoc_shortcut")]
    rows = []
    for label, result in results.items():
        loss = result.scenarios["loss"]
        predicted = result.metrics.get("design", {}).get("predicted_loss")
        shown = f"{1e4 * predicted:.3g}" if predicted else "-"
        rows.append([label, estimate(1e4 * loss), shown, *(ratio(loss, b) for b in baselines)])
    columns = ["Design", "Loss, 1e-4 mol", "Predicted", "Over published gdsoc", "Over its shortcut"]
    Study("batch_comparison").table("losses", columns, rows)


if __name__ == "__main__":
    main()
