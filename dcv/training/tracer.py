"""Derive a module's CasADi function, again and again as its weights change."""

from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from dcv.errors import TraceError
from dcv.tracing.capture import check, trace
from dcv.tracing.graph import Graph
from dcv.tracing.untraced import Untraced


class Tracer:
    """Traces a module's `cv` once. After that it only takes new weights, as long as both agree."""

    def __init__(self) -> None:
        self._graph: Graph | None = None

    def formula(self, module: nn.Module, u: Tensor, observation: Tensor) -> Graph | Untraced:
        """Return c, having compared it with torch at these rows."""
        physical = Physical(module)
        state = physical.state_dict()
        if self._graph and self._graph.weights.keys() <= state.keys():
            weights = {k: state[k].cpu().double().numpy().copy() for k in self._graph.weights}
            try:
                check(graph := replace(self._graph, weights=weights), physical, u, observation)
            except TraceError:
                self._graph = None
            else:
                return graph
        try:
            graph = trace(physical, u, observation)
        except TraceError as error:
            return Untraced(physical, u, observation, str(error))
        self._graph = replace(graph)  # without its cached function
        return graph


class Physical(nn.Module):
    """A module whose `forward` is the `cv` of another, in the case's units."""

    def __init__(self, module: Any) -> None:
        super().__init__()
        self.module = module

    def forward(self, u: Tensor, observation: Tensor) -> Tensor:
        return self.module.cv(u, observation)
