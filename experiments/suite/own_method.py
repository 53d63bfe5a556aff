"""The job of a method whose `function(case, seed)` returns a controller or a policy."""

import pkgutil
import sys
import time

import dcv
from examples.my_reactor import reactor


def main(function: str, case_name: str, seed: str, folder: str) -> None:
    case, train = getattr(dcv.cases, case_name, reactor)(), pkgutil.resolve_name(function)
    started = time.perf_counter()
    policy = train(case, int(seed))
    seconds = time.perf_counter() - started
    evaluation = dcv.evaluate(policy, case, data={"workers": 1})
    evaluation.metrics |= {"method": function.rpartition(".")[2], "seed": int(seed)}
    evaluation.timing["fit_seconds"] = seconds
    evaluation.save(folder)


if __name__ == "__main__":
    main(*sys.argv[1:])
