"""Case 1 of Zhou et al. on dynamic CVs as published: Eq. 18, Adam, 500 points and 5000 epochs.

The paper's networks have three hidden layers of 10. It names neither their activation nor the
learning rate; these have tanh, and 0.01 falling along a cosine.
"""

import logging

import lightning
import numpy as np
import torch
from torch import Tensor, nn

import dcv
from experiments.dcv_relations import branches
from experiments.study import SEEDS, Array, Study, panels


class Plain(nn.Module):
    def __init__(self, n_inputs: int, n_observation: int) -> None:
        super().__init__()
        sizes = (n_inputs + n_observation, 10, 10)
        hidden = [part for size in sizes for part in (nn.Linear(size, 10), nn.Tanh())]
        self.layers = nn.Sequential(*hidden, nn.Linear(10, n_inputs))

    def forward(self, u: Tensor, observation: Tensor) -> Tensor:
        return self.layers(torch.cat([u, observation], dim=1))


def trained(module: dcv.DCV, case: dcv.RelationCase, scenarios: int, seed: int) -> dcv.DCV:
    data = dcv.OptimalDataModule(case, seed, data={"scenarios": scenarios}, batch_size=500)
    lightning.Trainer(max_epochs=5000, limit_val_batches=0, barebones=True).fit(module, data)
    return module


def surface(module: dcv.DCV, x: Array, u: Array) -> Array:
    """Return c (len(x), len(u))."""
    grid = torch.cartesian_prod(torch.tensor(x), torch.tensor(u))
    with torch.no_grad():
        return module.cv(grid[:, 1:], grid[:, :1]).reshape(len(x), len(u)).numpy()


def main() -> None:
    study, rows = Study("dcv_case_1"), []
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    figure, axes = panels(2, height=3.2)
    cases = ((dcv.cases.hyperbola(), 250, 1.2), (dcv.cases.jump(), 500, 0.2))
    for ax, (case, scenarios, nearest) in zip(axes, cases, strict=True):
        side = np.linspace(nearest, 9.8, 100)
        x, u = (
            np.concatenate([-side[::-1], side]),
            np.linspace(case.inputs[0].lower, case.inputs[0].upper, 4001),
        )
        truth = branches(case.name, x)
        for seed in SEEDS:
            loss = dcv.losses.GainNormalised(squared=False)
            implicit = trained(dcv.DCV(Plain, loss, "adam"), case, scenarios, seed)
            policy = trained(dcv.ExplicitPolicy(Plain, optimizer="adam"), case, scenarios, seed)
            c = surface(implicit, x, u)
            crossings = np.where(c[:, 1:] * c[:, :-1] <= 0, (u[1:] + u[:-1]) / 2, np.inf)
            missed = np.abs(crossings[:, None] - truth[..., None]).min(axis=2)
            controllers = implicit.to_controller(), policy.to_controller()
            answers = [np.array([k.step([value]) for value in x]) for k in controllers]
            errors = [np.abs(answer - truth).min(axis=1) for answer in answers]
            typical = [float(np.quantile(e, 0.95, method="higher")) for e in (missed, *errors)]
            rows.append([case.name, seed, *typical])
            print(rows[-1], flush=True)
            if seed == SEEDS[0]:
                ax.plot(
                    np.repeat(x, truth.shape[1])[::5], truth.ravel()[::5], "x", label="relation"
                )
                ax.contour(x, u, c.T, [0], colors="black")
                ax.plot(x, answers[1], ".", markersize=3, label="explicit policy")
                ax.set(title=f"{case.name}: c = 0 in black", xlabel="x", ylabel="y")
    axes[0].legend(fontsize="small")
    columns = ["case", "seed", "branch to a zero of c", "step to a branch", "the same, explicit"]
    study.table("distances_95_percent", columns, rows)
    study.figure("figure_5", figure)


if __name__ == "__main__":
    main()
