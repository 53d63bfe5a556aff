"""A model in a compiled library is known by its content, not by its path."""

import subprocess

import casadi as ca
import pytest

import dcv
from dcv.symbolic.compiler import compiler


@pytest.mark.skipif(not compiler(), reason="needs a C compiler")
def test_a_rebuilt_library_gets_new_optima_in_the_same_session(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    for a in (1, 2):
        step, code = ca.Function("step", [x, u], [a * x + u]), ca.CodeGenerator("step.c")
        for function in (step, step.jacobian(), step.jacobian().jacobian()):
            code.add(function)
        code.generate()
        subprocess.run([*compiler(), "-shared", "-fPIC", "step.c", "-o", "step.so"], check=True)
        case = dcv.DynamicCase(
            "external",
            states=[dcv.State("x", initial=1)],
            inputs=[dcv.Input("u", bounds=(-5, 5))],
            dynamics=ca.external("step", "./step.so"),
            stage_cost=lambda v: v.u**2,
            terminal_cost=lambda v: v.x**2,
            discrete=True,
            sample_time=1,
            steps=1,
        )
        assert dcv.solve(case, data={"workers": 1})[0].best.cost == pytest.approx(a**2 / 2)
