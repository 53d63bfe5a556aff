"""A Dask cluster, whose workers must have the same solvers as this process."""

import pickle
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import casadi as ca

from dcv.errors import ConfigError, SolveError
from dcv.optimal.problem import REVISION

# What a worker evaluates for each task, so that one that joins late is checked like any other. It
# is text, since neither the scheduler nor a worker without dcv could unpickle a function of ours.
_TASK = """(
    __import__("distributed").get_worker().address,
    theirs := "CasADi {} and revision {} of dcv's solvers".format(
        __import__("casadi").__version__,
        __import__("importlib").import_module("dcv.optimal.problem").REVISION,
    ),
    __import__("pickle").loads(call)() if theirs == ours else None,
)"""
_CONNECT_SECONDS = 15


@contextmanager
def connected(address: str, patience: float) -> Iterator[Any]:
    """Yield a client of a cluster that has workers.

    Raises:
        ConfigError: if no scheduler answers, or no worker joins within `patience` seconds.
    """
    try:
        from distributed import Client
    except ImportError:
        raise ConfigError(
            "data.cluster needs Dask: install dcv with its `cluster` extra."
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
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
        yield client


def completed(
    client: Any, function: Callable[..., Any], tasks: Mapping[int, tuple[Any, ...]]
) -> Generator[tuple[int, Any], None, None]:
    """Call a function on the cluster with each tuple of arguments, and yield results as they come.

    Each call travels as bytes within its task, so the scheduler needs no dcv, and can give it to
    another worker if one dies.

    Raises:
        ConfigError: if a worker lacks dcv or has other solvers.
        SolveError: if one call kills several workers.
    """
    from distributed import KilledWorker, as_completed

    ours = f"CasADi {ca.__version__} and revision {REVISION} of dcv's solvers"
    futures = {}
    for number, arguments in tasks.items():
        names = {"ours": ours, "call": pickle.dumps(partial(function, *arguments))}
        futures[client.submit(eval, _TASK, names, pure=False)] = number
    advice = "needs the dcv and CasADi of this process"
    try:
        for future in as_completed(futures, loop=client.loop):
            worker, theirs, result = future.result()
            if theirs != ours:
                raise ConfigError(f"The Dask worker at {worker} {advice}: {ours}, not {theirs}.")
            yield futures[future], result
            future.release()
    except ImportError as error:
        raise ConfigError(f"A Dask worker {advice}: {error}.") from error
    except KilledWorker as error:
        raise SolveError(f"Dask workers keep dying: {error}") from error
    finally:
        client.cancel(list(futures))
