"""The time and memory that `TableCase` takes to read a long log."""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import dcv
from experiments.study import Study
from experiments.usage import isolated, measured

ROLES: dict[str, Any] = {"inputs": ["u"], "measurements": ["y1", "y2"], "time": "time"}


def read(path: Path, options: dict[str, Any]) -> dict[str, float]:
    with measured() as usage:
        dcv.TableCase(path, **ROLES, **options)
    return usage


def write(folder: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    log = pd.DataFrame(rng.normal(size=(rows, 3)).round(4), columns=["u", "y1", "y2"])
    log["time"] = pd.date_range("2025-01-13", periods=rows, freq="s")
    log.to_parquet(folder / "log.parquet")
    log.to_csv(folder / "iso.csv", index=False)
    log.loc[rng.choice(rows, rows // 100, replace=False), "y1"] = np.nan
    log.to_csv(folder / "us.csv", index=False, date_format="%m/%d/%Y %I:%M:%S %p", na_rep="Bad")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    tables: dict[str, tuple[str, dict[str, Any]]] = {
        "Parquet": ("log.parquet", {}),
        "CSV, ISO dates and a timezone": ("iso.csv", {"timezone": "Europe/Berlin"}),
        "CSV, American dates and bad cells": ("us.csv", {"skip_bad": True}),
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        isolated(write, Path(folder), parser.parse_args().rows)
        for label, (name, options) in tables.items():
            usage = isolated(read, Path(folder, name), options)
            rows.append([label, usage["seconds"] * usage["cores"], round(usage["megabytes"])])
    Study("benchmark_tables").table("reading", ["Table", "Processor time, s", "Memory, MB"], rows)


if __name__ == "__main__":
    main()
