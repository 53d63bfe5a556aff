"""A controller as the plain values of a checkpoint's `dcv` entry, and back."""

from collections.abc import Collection
from dataclasses import asdict, is_dataclass, replace
from typing import Any

import numpy as np

from dcv.checkpoint import FORMAT, as_arrays, as_tensors
from dcv.control.record import Record
from dcv.estimation.filters import RecurrentState
from dcv.estimation.integral import Integral
from dcv.estimation.kalman import KalmanFilter
from dcv.estimation.signals import Signals
from dcv.guard.guard import Guard
from dcv.laws.cascade import CascadeLaw
from dcv.laws.causal import CausalLaw
from dcv.laws.law import Combination, FeedbackLaw, Law
from dcv.laws.linear import with_H
from dcv.laws.mpc import MpcLaw
from dcv.laws.pi import PI, Chain, Loop
from dcv.laws.real_time_mpc import RealTimeMpc
from dcv.laws.roots import Branches, RootLaw, Rule
from dcv.optimal.real_time import Scales
from dcv.process.nominal_model import Model
from dcv.symbolic.formula import Formula
from dcv.symbolic.opaque import Opaque
from dcv.tracing.graph import Graph

LAWS: dict[str, type[Law]] = {
    law.kind: law for law in (CascadeLaw, CausalLaw, FeedbackLaw, MpcLaw, RealTimeMpc, RootLaw)
}
_PREFIX = "module."  # a graph names each weight as the `state_dict` does, after this prefix


def content_of(
    signals: Signals, law: Law, record: Record, weights: Collection[str], guard: Guard | None
) -> Any:
    """Return the entry. A graph's `weights` that the checkpoint has by name are not repeated."""
    return _content(signals, law.kind, law.__getstate__(), record, weights, guard)


def unranked_content(
    signals: Signals,
    formula: Any,
    rule: Rule,
    record: Record,
    weights: Collection[str],
    guard: Guard | None,
) -> Any:
    """Return the entry of a root law whose branches are still to be found from the examples."""
    members = {"formula": formula, "lower": signals.lower, "upper": signals.upper, "rule": rule}
    return _content(signals, RootLaw.kind, members, record, weights, guard)


def description_in(checkpoint: dict[str, Any]) -> tuple[Signals, Record]:
    ours = checkpoint["dcv"]
    signals = as_arrays(ours["signals"])
    if members := signals.get("filter"):
        signals["filter"] = _filter(**members)
    if members := signals.get("integral"):
        kalman = members["kalman"] and _filter("kalman", **members["kalman"])
        signals["integral"] = Integral(**members | {"kalman": kalman})
    return Signals(**signals), Record(**as_arrays(ours["record"]))


def guard_in(checkpoint: dict[str, Any], signals: Signals) -> Guard | None:
    if not (members := as_arrays(checkpoint["dcv"].get("guard"))):
        return None
    kalman = signals.kalman if members["shared"] else _filter("kalman", **members["kalman"])
    return Guard(**members | {"kalman": kalman})


def untraced_in(checkpoint: dict[str, Any]) -> str:
    """Return why the checkpoint holds no graph of its network, or nothing if it needs none."""
    return str(checkpoint["dcv"]["law"].get("formula", {}).get("untraced", ""))


def law_in(checkpoint: dict[str, Any], signals: Signals) -> Law:
    """Return the law, with the weights that the checkpoint's `state_dict` has now."""
    kind, members = LAWS[checkpoint["dcv"]["kind"]], as_arrays(checkpoint["dcv"]["law"])
    state = checkpoint.get("state_dict", {})
    if (formula := members.get("formula")) and "graph" in formula:
        graph = Graph(**formula["graph"])
        named = {_PREFIX + name: state[name].detach().double().numpy() for name in formula["named"]}
        members["formula"] = replace(graph, weights=graph.weights | named)
    elif formula:
        members["formula"] = Formula(**formula)
    if members.get("combination"):
        members["combination"] = Combination(**members["combination"])
    if "model" in members:
        members["model"] = Model(**members["model"])
    if "scales" in members:
        members["scales"] = Scales(**members["scales"])
    if kind is CascadeLaw:
        members["chains"] = [_chain(**chain) for chain in members["chains"]]
    if "branches" in members:
        members["branches"] = Branches(**members["branches"])
    elif kind is RootLaw:
        from dcv.data.examples import Examples
        from dcv.laws.branches import root_law  # slow to import

        examples = Examples(**as_arrays(checkpoint["dcv_module"]["examples"]))
        return root_law(members["formula"], signals.lower, signals.upper, examples, members["rule"])
    law = kind(**members)
    if law.combination and "H" in state:
        H = state["H"].detach().double().numpy()
        return law if np.array_equal(H, law.combination.H) else with_H(law, signals, H)
    return law


def _filter(kind: str, **members: Any) -> Any:
    if kind == RecurrentState.kind:
        return RecurrentState(Graph(**members.pop("cell")), **members)
    return KalmanFilter(Model(**members.pop("model")), **members)


def _chain(loops: list[dict[str, Any]], **others: Any) -> Chain:
    return Chain(loops=[replace(Loop(**loop), pi=PI(**loop["pi"])) for loop in loops], **others)


def _content(
    signals: Signals,
    kind: str,
    members: dict[str, Any],
    record: Record,
    weights: Collection[str],
    guard: Guard | None,
) -> Any:
    law = {name: _plain(member, weights) for name, member in members.items()}
    described = asdict(signals)
    if signals.filter:
        described["filter"]["kind"] = signals.filter.kind
    content = {"kind": kind, "signals": described, "law": law, "record": asdict(record)}
    if guard:
        content["guard"] = asdict(guard) | ({"kalman": None} if guard.shared else {})
    return {"format": FORMAT, **as_tensors(content)}


def _plain(member: Any, weights: Collection[str]) -> Any:
    if isinstance(member, Graph):
        named = [name for name in weights if _PREFIX + name in member.weights]
        others = member.weights.keys() - {_PREFIX + name for name in named}
        bare = replace(member, weights={name: member.weights[name] for name in others})
        return {"graph": asdict(bare), "named": named}
    if isinstance(member, list):
        return [_plain(item, weights) for item in member]
    if isinstance(member, Opaque):
        return {"untraced": member.reason}
    return asdict(member) if is_dataclass(member) and not isinstance(member, type) else member
