"""A Dask cluster: checked before it is given work, as one that cannot do it would only hang."""

import pickle
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import casadi as ca

from dcv.errors import ConfigError, SolveError
from dcv.optimal.problem import REVISION

# Evaluated on each worker. It is text, since a function of ours would not unpickle without dcv.
_VERSIONS = (
    "__import__('casadi').__version__, "
    "__import__('importlib').import_module('dcv.optimal.problem').REVISION"
)


@contextmanager
def connected(address: str, patience: float) -> Iterator[Any]:
    """Yield a client of a cluster that has workers, each with the same solvers as this process.

    Raises:
        ConfigError: if not, or if no worker joins within `patience` seconds.
    """
    try:
        from distributed import Client
    except ImportError:
        raise ConfigError(
            "data.cluster needs Dask: install dcv with its `cluster` extra."
        ) from None
    try:
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConfigError(f"No Dask scheduler answers at {address}: {error}") from error
    with client:
        try:
            client.wait_for_workers(1, timeout=patience)
        except TimeoutError:
            raise ConfigError(
                f"The Dask cluster at {address} has no workers after {patience:g} s. Start some "
                f"with `dask worker {address}`."
            ) from None
        ours = (ca.__version__, REVISION)
        for worker, theirs in client.run(eval, _VERSIONS, {}, on_error="return").items():
            if isinstance(theirs, Exception) or tuple(theirs) != ours:
                raise ConfigError(
                    f"The Dask worker at {worker} needs the dcv and CasADi of this process. The "
                    f"versions of CasADi and of dcv's solvers are {ours} here; it gives {theirs!r}."
                )
        yield client


def completed(
    client: Any, function: Callable[..., Any], tasks: Mapping[int, tuple[Any, ...]]
) -> Generator[tuple[int, Any], None, None]:
    """Call a function on the cluster with each tuple of arguments, and yield results as they come.

    Each call travels as bytes within its task, so the scheduler needs no dcv, and can give it to
    another worker if one dies.

    Raises:
        SolveError: if one call kills several workers.
    """
    from distributed import KilledWorker, as_completed

    futures = {
        client.submit(pickle.loads, pickle.dumps(_Call(function, arguments)), pure=False): number
        for number, arguments in tasks.items()
    }
    try:
        for future in as_completed(futures, loop=client.loop):
            yield futures[future], future.result()
            future.release()
    except KilledWorker as error:
        raise SolveError(f"Dask workers keep dying: {error}") from error
    finally:
        client.cancel(list(futures))


class _Call:
    """Unpickles as the result of a call."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self._call = function, arguments

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return self._call
