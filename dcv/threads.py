"""One thread for torch and BLAS, unless the user has chosen a number.

Their threads wait for each other by spinning. So where another program holds a core, many threads
are many times slower than one, and on networks of the usual size they gain little otherwise.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit the libraries that are loaded by now, and put their limits back afterwards."""
    with threadpool_limits(None if os.environ.get("OMP_NUM_THREADS") else 1):
        yield
