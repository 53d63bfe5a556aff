"""Run torch code reproducibly, and leave the caller's own state alone."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def seeded(seed: int, dtype: torch.dtype = torch.float64) -> Iterator[None]:
    """Within the block, torch's random numbers follow `seed` and new tensors have `dtype`."""
    generator, usual = torch.default_generator, torch.get_default_dtype()
    state = generator.get_state()
    try:
        generator.manual_seed(seed)
        torch.set_default_dtype(dtype)
        yield
    finally:
        generator.set_state(state)
        torch.set_default_dtype(usual)
