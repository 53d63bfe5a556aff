"""An unstable stirred-tank reactor: case 3 of Zhou et al., "Dynamic Controlled Variables"."""

from typing import Any

from casadi import exp

from dcv.process.distributions import Uniform
from dcv.process.dynamic import DynamicCase
from dcv.process.variables import Input, State

TAU, K, BETA, X_F, X_C, ALPHA = 20, 300, 5, 0.3947, 0.3816, 0.117
X1_SET, X2_SET, U_SET = 0.26319376, 0.65188366, 0.75834002


def cstr(
    sample_time: float = 1.0,
    steps: int = 140,
    x1_bounds: tuple[float, float] = (0.0632, 0.4519),
    x2_bounds: tuple[float, float] = (0.4632, 0.8519),
) -> DynamicCase:
    """Bring concentration x1 and temperature x2 to their set point with the coolant flow u."""

    def dynamics(v: Any) -> dict[str, Any]:
        reaction = K * v.x1 * exp(-BETA / v.x2)
        return {
            "x1": (1 - v.x1) / TAU - reaction,
            "x2": (X_F - v.x2) / TAU + reaction - ALPHA * v.u * (v.x2 - X_C),
        }

    return DynamicCase(
        "cstr",
        states=[
            State("x1", initial=Uniform(*x1_bounds), bounds=x1_bounds),
            State("x2", initial=Uniform(*x2_bounds), bounds=x2_bounds),
        ],
        inputs=[Input("u", bounds=(0, 2), nominal=U_SET)],
        dynamics=dynamics,
        stage_cost=lambda v: (
            (v.x1 - X1_SET) ** 2 + (v.x2 - X2_SET) ** 2 + 1e-4 * (v.u - U_SET) ** 2
        ),
        sample_time=sample_time,
        steps=steps,
        horizon="infinite",
        time_unit="s",
    )
