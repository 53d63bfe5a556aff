import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

import dcv
from tests.processes import tank


def threads():
    return {torch.get_num_threads(), *(pool["num_threads"] for pool in threadpool_info())}


@pytest.mark.parametrize(("chosen", "most"), [("", 1), ("2", 2)])
def test_a_fit_has_one_thread_unless_the_user_has_chosen_and_leaves_the_number_as_it_was(
    chosen, most, monkeypatch
):
    class Counting(dcv.Method):
        name = "counting"

        def fit(self, job):
            raise InterruptedError(max(threads()))

    monkeypatch.setenv("OMP_NUM_THREADS", chosen)
    with threadpool_limits(2):
        with pytest.raises(InterruptedError, match=str(most)):
            dcv.fit(tank(), Counting)
        assert max(threads()) == 2
