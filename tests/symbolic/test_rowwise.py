"""Compiled and interpreted loops over rows give what single calls of the function give."""

from itertools import product

import casadi as ca
import numpy as np
import pytest

from dcv.symbolic.lanes import lanes_source
from dcv.symbolic.rowwise import Repeated, Rowwise, Scan

RNG = np.random.default_rng(0)


def model(symbol=ca.SX):
    """Named like a function of the C library, which a compiled loop must not call in its place."""
    x, p = symbol.sym("x", 2), symbol.sym("p", 3)
    after = ca.vertcat(ca.sin(x[1]) * p[0], x[0] / 2 + p[1])
    return ca.Function("step", [x, p], [after, ca.dot(x, x) * p[2]])


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("count", [0, 1, 63, 64, 210, 3000])
def test_rows_are_evaluated_and_scanned_in_order(symbol, compiled, count):
    function = model(symbol)
    x, p = RNG.normal(size=(count, 2)), RNG.normal(size=(count, 3))
    found = Rowwise(function, compiled=compiled).outputs(x, p)
    scanned, carried = Scan(function, compiled)(np.ones(2), p), np.ones(2)
    assert [a.shape for a in (*found, *scanned)] == [(count, 2), (count, 1)] * 2
    for k in range(count):
        assert np.array_equal(np.append(found[0][k], found[1][k]), flat(function(x[k], p[k])))
        expected = flat(function(carried, p[k]))
        assert np.array_equal(np.append(scanned[0][k], scanned[1][k]), expected)
        carried = expected[:2]


def flat(outputs):
    return ca.vertcat(*outputs).full().ravel()


@pytest.mark.parametrize("compiled", [False, True])
def test_a_result_outlives_the_next_call(compiled):
    for call in (Rowwise(model(), compiled=compiled).outputs, Scan(model(), compiled)):
        first = call(np.ones(2), np.ones((5, 3)))
        kept = [a.copy() for a in first]
        call(np.zeros(2), np.zeros((5, 3)))
        assert all(map(np.array_equal, first, kept))


@pytest.mark.parametrize("compiler", ["", "no-such-compiler"])
def test_each_row_of_a_repeated_function_stops_by_itself(compiler, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    x, stride, limit = ca.SX.sym("x", 2), ca.SX.sym("stride"), ca.SX.sym("limit")
    after = x + ca.vertcat(stride, 1)
    walk = Repeated(ca.Function("walk", [x, stride, limit], [after, after[0] < limit]))
    strides = RNG.uniform(0.1, 12, (70, 1))
    counts = np.ceil(10 / strides)
    expected = np.hstack([counts * strides, counts])
    np.testing.assert_allclose(walk(np.zeros((70, 2)), strides, 10.0), expected)


def test_an_empty_argument_never_points_into_other_memory(monkeypatch):
    """CasADi refuses a pointer that happens to lie in its work vector, even one to no numbers."""
    addresses, set_arg = [], ca.FunctionBuffer.set_arg

    def watched(buffer, i, memory):
        addresses.extend([np.asarray(memory).ctypes.data] * (i == 1))
        set_arg(buffer, i, memory)

    monkeypatch.setattr(ca.FunctionBuffer, "set_arg", watched)
    x, nothing = ca.SX.sym("x"), ca.SX.sym("nothing", 0)
    Rowwise(ca.Function("twice", [x, nothing], [2 * x]))(np.ones((129, 1)), np.zeros(0))
    assert len(addresses) == 2 and addresses[0] == addresses[1]


def test_lanes_give_every_operation_its_plain_value():
    x, y = ca.SX.sym("x"), ca.SX.sym("y")
    results = [
        x < y,
        x <= y,
        x == y,
        x != y,
        ca.logic_and(x, y),
        ca.logic_or(x, y),
        ca.logic_not(x),
    ]
    results += [ca.hypot(x, y), ca.sin(x), ca.cos(x), ca.atan(x)]
    results += [ca.if_else(x, y, np.inf), ca.fmin(x, y), ca.fmax(x, y), ca.fabs(x), ca.sign(x)]
    results += [x**y, x**2.5, ca.fmod(x, y), ca.atan2(x, y), 1 / x, -x * x, 2 * y - 0.1, x / y]
    results += [f(x) for f in (ca.exp, ca.log, ca.sqrt, ca.tan, ca.tanh, ca.floor, ca.ceil)]
    function = ca.Function("all", [x, y], [ca.vertcat(*results)])
    assert lanes_source(function, False)
    pairs = np.array(list(product([0, 1.5, -0.3, np.inf, -np.inf, np.nan], repeat=2)))
    found, plain = (Rowwise(function, c)(pairs[:, :1], pairs[:, 1:]) for c in (True, False))
    assert np.array_equal(found, plain, equal_nan=True)
    assert lanes_source(ca.Function("other", [x], [ca.erf(x)]), False) is None


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("runs", [1, 5, 19])
def test_a_batched_scan_gives_each_run_what_it_gets_alone(compiled, runs):
    first, rows = RNG.normal(size=(runs, 2)), RNG.normal(size=(7, runs, 3))
    together = Scan(model(), compiled, batched=True)(first, rows)
    for i in range(runs):
        for found, alone in zip(together, Scan(model())(first[i], rows[:, i]), strict=True):
            assert np.array_equal(found[:, i], alone)
