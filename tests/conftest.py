"""Every test runs offline, on one thread, with a cache of the test session's own."""

import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
os.environ |= {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false"}
os.environ.setdefault("CC", str(Path(__file__).with_name("quick_cc")))

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def session_cache(tmp_path_factory):
    root = tmp_path_factory.getbasetemp()
    shared = root.parent if "PYTEST_XDIST_WORKER" in os.environ else root
    os.environ["DCV_CACHE_DIR"] = str(shared / "cache")
    for name in ("CACHE", "CONFIG", "DATA"):
        os.environ[f"WANDB_{name}_DIR"] = str(root / "wandb")


@pytest.fixture(scope="session", autouse=True)
def short_evaluations():
    """A test of the long runs gives their `duration`, and one of robustness puts that back."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dcv.evaluation.long_run._LENGTH", 1)
        for kind in ("dynamic", "static"):
            patch.setattr(f"dcv.evaluation.{kind}.add_robustness", lambda *_: None)
        yield


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("DCV_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture(scope="session")
def fitted_tank(session_cache):
    import dcv
    from tests.processes import QUICK, tank

    return dcv.fit(tank(), **QUICK)


@pytest.fixture
def controller(fitted_tank):
    """A neural DCV of the tank, at reset."""
    fitted_tank.reset()
    return fitted_tank
