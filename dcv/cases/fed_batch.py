"""The fed-batch reactor of Zhou et al., "Global Self-Optimizing Control of Batch Processes"."""

from typing import Any

from dcv.process.distributions import Normal, Uniform
from dcv.process.dynamic import DynamicCase
from dcv.process.variables import Disturbance, Input, Measurement, State

C_A0, C_B0, V0, K1, K2, C_B_IN, DURATION = 0.72, 0.0614, 1.0, 0.053, 0.128, 5.0, 250.0


def fed_batch(steps: int = 20, spread: float = 0.1, feed_spread: float = 0.0) -> DynamicCase:
    """Feed B so as to make much C (A + B -> C) and little D (2 B -> D) in 250 min.

    `spread` is the relative range of the initial states and rate constants, `feed_spread` that of
    the feed concentration. The amounts of C and D are states, unmeasured, in place of Eqs. 49-50.
    """

    def dynamics(v: Any) -> dict[str, Any]:
        main, side = v.k1 * v.cA * v.cB, v.k2 * v.cB**2
        return {
            "cA": -main - v.cA * v.u / v.V,
            "cB": -main - 2 * side - (v.cB - v.cB_in) * v.u / v.V,
            "V": v.u,
            "nC": main * v.V,
            "nD": side * v.V,
        }

    return DynamicCase(
        "fed_batch",
        states=[
            State("cA", "mol/l", initial=Uniform.around(C_A0, spread)),
            State("cB", "mol/l", initial=Uniform.around(C_B0, spread)),
            State("V", "l", initial=Uniform.around(V0, spread)),
            State("nC", "mol", initial=0),
            State("nD", "mol", initial=0),
        ],
        inputs=[Input("u", "l/min", bounds=(0, 0.005), nominal=5e-4, noise=Normal(0, 2.5e-5))],
        disturbances=[
            Disturbance("k1", "l/(mol min)", distribution=Uniform.around(K1, spread)),
            Disturbance("k2", "l/(mol min)", distribution=Uniform.around(K2, spread)),
            Disturbance("cB_in", "mol/l", distribution=Uniform.around(C_B_IN, feed_spread)),
        ],
        measurements=[
            Measurement("cA", noise=Normal(0, 0.03)),
            Measurement("cB", noise=Normal(0, 0.03)),
            Measurement("V", noise=Normal(0, 0.1)),
        ],
        dynamics=dynamics,
        terminal_cost=lambda v: v.nD - v.nC,
        sample_time=DURATION / steps,
        steps=steps,
        time_unit="min",
    )
