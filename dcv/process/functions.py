"""Take the equations of a case from a `casadi.Function` that exists already."""

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca

from dcv.arrays import Array
from dcv.errors import CaseError
from dcv.process.naming import members

_ORDER = ("states", "inputs", "disturbances")
_SAME_STEP = 0.02  # of the change of the states in a sample


def is_integrator(function: object) -> bool:
    return isinstance(function, ca.Function) and {"x0", "adj_xf"} <= set(function.name_in())


def equations_of(
    function: ca.Function,
    symbols: Mapping[str, ca.SX],
    groups: Sequence[ca.SX],
    unknowns: Sequence[str] | None,
) -> Any:
    """Call a function on the variables that its arguments name, or else on `groups` in order.

    The groups are the states, inputs and disturbances. With `unknowns` the result is a dict: by the
    names of the outputs, or else the first output holds all the unknowns.
    """
    if is_integrator(function):
        results = {"": function(x0=groups[0], **_parameters(function, groups))["xf"][:, -1]}
    else:
        results = dict(
            zip(
                function.name_out(),
                function.call(_arguments(function, symbols, groups)),
                strict=True,
            )
        )
    first = next(iter(results.values()))
    if unknowns is None:
        return first
    if not unknowns or all(members(name, unknowns) for name in results):
        return results
    if first.numel() != len(unknowns):
        raise CaseError(
            f"its first output has {first.numel()} entries, for the {len(unknowns)} of "
            f"{', '.join(unknowns)}."
        )
    return dict(zip(unknowns, ca.vertsplit(ca.vec(first)), strict=True))


def right_hand_side(
    integrator: ca.Function, sample_time: float, nominal: Sequence[Array]
) -> ca.Function:
    """Return the rates (x, u, d) that an integrator was made from, which solve far sooner than it.

    They are tried against it near the `nominal` states, inputs and disturbances.
    """
    dae = integrator.oracle()
    if dae.numel_in("z") or dae.jac_sparsity(dae.index_out("ode"), dae.index_in("t")).nnz():
        raise CaseError("an integrator with algebraic variables or a time needs discrete=True.")
    x, u, d = groups = [ca.MX.sym("v", len(values)) for values in nominal]
    rates = dae(x=x, **_parameters(integrator, groups))["ode"]
    ours = ca.integrator(
        "sample", "cvodes", {"x": x, "p": ca.vertcat(u, d), "ode": rates}, 0, sample_time
    )
    start, *given = (ca.DM(1.01 * values + 1e-3 * (values == 0)) for values in nominal)
    theirs = integrator(x0=start, **_parameters(integrator, [start, *given]))["xf"][:, -1]
    gap = ours(x0=start, p=ca.vertcat(*given))["xf"] - theirs
    if not ca.norm_2(gap) <= _SAME_STEP * ca.norm_2(theirs - start):
        raise CaseError(
            f"it does not integrate over one sample_time of {sample_time:g}, or only roughly. "
            "Give that sample time, or discrete=True to use its own steps."
        )
    return ca.Function("rates", groups, [rates])


def _arguments(
    function: ca.Function, symbols: Mapping[str, ca.SX], groups: Sequence[ca.SX]
) -> list[ca.SX]:
    named = [members(name, symbols) for name in function.name_in()]
    arguments = list(groups[: function.n_in()])
    if all(named):
        arguments = [ca.vertcat(*(symbols[name] for name in entries)) for entries in named]
    sizes = [function.numel_in(i) for i in range(function.n_in())]
    if [argument.numel() for argument in arguments] != sizes:
        offered = ", ".join(f"{g.numel()} {role}" for g, role in zip(groups, _ORDER, strict=True))
        raise CaseError(
            f"its arguments {function.name_in()} have the sizes {sizes}. Name them after variables "
            f"of those sizes, let them be the {offered} in that order, or call it in a lambda."
        )
    return arguments


def _parameters(integrator: ca.Function, groups: Sequence[ca.SX]) -> dict[str, ca.SX]:
    """An integrator's u is the inputs and its p the disturbances. With no u, p holds both."""
    x, u, d = groups
    given = {"u": u, "p": d} if integrator.numel_in("u") else {"p": ca.vertcat(u, d)}
    for name, symbol in (given | {"x0": x}).items():
        if integrator.size1_in(name) != symbol.numel():
            raise CaseError(
                f"the integrator's {name} has {integrator.size1_in(name)} entries, not "
                f"{symbol.numel()}. Its x must be the states, and its p the inputs and then the "
                "disturbances, or the disturbances alone if it has a u. Otherwise call it in a "
                "lambda, with discrete=True."
            )
    return given
