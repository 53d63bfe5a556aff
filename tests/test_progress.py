import logging

from dcv.progress import progress


def test_a_log_that_is_no_terminal_is_told_the_time_left(caplog, monkeypatch):
    clock = iter([0, 30, 32, 34, 36, 38])  # the first step sets things up; the others take 2 s
    monkeypatch.setattr("dcv.progress.time", type("Clock", (), {"monotonic": clock.__next__}))
    with caplog.at_level(logging.INFO, "dcv"), progress("Solving", 304) as advance:
        for _ in range(5):
            advance(1)
    assert caplog.messages == ["Solving: 4 of 304, about 10 min left"]
