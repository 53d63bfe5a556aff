"""Solve chunks through the cache: on this machine's cores, or on a Dask cluster."""

import warnings
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack, closing
from functools import cached_property, partial
from typing import Any, Self

import joblib

from dcv.data import cluster
from dcv.data.cache import ChunkCache
from dcv.optimal.chunk import Chunk
from dcv.optimal.outcome import Outcome
from dcv.optimal.problem import Problem
from dcv.optimal.supervisor import prepare_solver, solve_chunk, start_solvers
from dcv.progress import progress
from dcv.symbolic.compiler import compiler

Task = tuple[Problem, Chunk, list[Outcome], float]  # the arguments of `solve_chunk`
Results = Generator[tuple[int, list[Outcome]], None, None]

CHUNK = 32  # scenarios in one task, and in one file of the cache
_MANY = 8  # chunks, from which on compiling the solver saves more time than it takes


class Workers:
    """Each worker, a thread here or a Dask worker at `address`, drives one solver process."""

    def __init__(self, count: int | None, address: str | None, deadline: float) -> None:
        self._count, self._address, self._deadline = count or joblib.cpu_count(), address, deadline
        self._connections = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._connections.close()

    def solve(
        self, problem: Problem, chunks: Sequence[Chunk], key: str, label: str, ahead: int = 0
    ) -> list[Outcome]:
        """Return the outcomes of the chunks, which the cache holds under `key` from then on.

        `ahead` is the number of chunks that the caller will ask for next. Their solver processes
        are started meanwhile, and if they are many, an idle worker compiles the solver.
        """
        cache = ChunkCache(key)
        outcomes = [cache.read(chunk) for chunk in chunks]
        tasks = {
            i: (problem, chunk, outcomes[i], self._deadline)
            for i, chunk in enumerate(chunks)
            if len(outcomes[i]) < len(chunk.scenarios)
        }
        if tasks:
            compiler()  # the solver processes are silent, so say here if there is none
            total, done = sum(len(chunk.scenarios) for chunk in chunks), sum(map(len, outcomes))
            run = self._remotely
            if self._address is None:
                start_solvers(min(self._count, max(len(tasks), ahead)))
                spare = ahead >= _MANY and self._count > len(tasks)
                run = partial(self._locally, prepared=[problem] * spare)
            with progress(label, total, done) as advance, closing(run(tasks, advance)) as results:
                for i, outcomes[i] in results:
                    cache.write(chunks[i], outcomes[i])
        return [outcome for chunk in outcomes for outcome in chunk]

    def _locally(
        self, tasks: dict[int, Task], advance: Callable[[int], None], prepared: list[Problem]
    ) -> Results:
        def numbered(number: int) -> tuple[int, list[Outcome]]:
            return number, solve_chunk(*tasks[number], advance)

        jobs = [*map(joblib.delayed(numbered), tasks)]
        jobs += [joblib.delayed(prepare_solver)(problem, self._deadline) for problem in prepared]
        options = {"backend": "threading", "return_as": "generator_unordered", "batch_size": 1}
        results = joblib.Parallel(self._count, **options)(jobs)
        try:
            yield from filter(None, results)
        finally:
            with warnings.catch_warnings(action="ignore"):  # of tasks that an error cancels
                results.close()

    def _remotely(self, tasks: dict[int, Task], advance: Callable[[int], None]) -> Results:
        with closing(cluster.completed(self._client, solve_chunk, tasks)) as results:
            for number, outcomes in results:
                advance(len(outcomes) - len(tasks[number][2]))
                yield number, outcomes

    @cached_property
    def _client(self) -> Any:
        assert self._address
        return self._connections.enter_context(cluster.connected(self._address, self._deadline))
