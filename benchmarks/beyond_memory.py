"""Fit Parquet data over four times larger than all the workers' memory, and check the answer.

    python benchmarks/beyond_memory.py

It writes about 5 GB to a temporary folder. The check is the ANOVA from sums of cross-products that
are gathered with plain NumPy while the files are written.
"""

import tempfile
import threading
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from distributed import Client, LocalCluster

from cpca import cpca

FILES = 300
ROWS = 20_000
WIDTH = 100
WORKERS = 2
LIMIT = 600e6


def write(folder):
    rng = np.random.default_rng(0)
    effects = rng.normal(size=(13, WIDTH))
    gram = 0
    products = 0
    squares = 0
    for number in range(FILES):
        group = rng.integers(10, size=ROWS)
        x = rng.normal(size=(ROWS, 3))
        g = np.hstack([np.eye(10)[group], x])
        z = g @ effects + rng.normal(size=(ROWS, WIDTH))
        gram = gram + g.T @ g
        products = products + g.T @ z
        squares = squares + np.sum(z**2)
        table = pd.DataFrame(z).add_prefix("Z").assign(g=group, x1=x[:, 0], x2=x[:, 1], x3=x[:, 2])
        table.to_parquet(
            Path(folder, f"{number:04}.parquet"), compression=None, use_dictionary=False
        )
    return squares - np.sum(products * np.linalg.solve(gram, products))


def watch(peaks, stop):
    while not stop.wait(0.05):
        client = psutil.Process()
        workers = [child.memory_info().rss for child in client.children(recursive=True)]
        peaks.append((client.memory_info().rss, max(workers)))


def main():
    with tempfile.TemporaryDirectory() as folder:
        expected = write(folder)
        size = sum(file.stat().st_size for file in Path(folder).iterdir())
        options = {
            "threads_per_worker": 1,
            "memory_limit": LIMIT,
            "dashboard_address": "127.0.0.1:0",
        }
        with (
            LocalCluster(n_workers=WORKERS, host="127.0.0.1", **options) as cluster,
            Client(cluster),
        ):
            peaks = []
            stop = threading.Event()
            watcher = threading.Thread(target=watch, args=(peaks, stop), daemon=True)
            watcher.start()
            start = time.perf_counter()
            res = cpca("Z ~ C(g) + x1 + x2 + x3", dd.read_parquet(folder)).fit()
            found = res.anova().loc[("Residual", "Total"), "sum_sq"]
            parts = [res.components(2, rows) for rows in (None, "Residual")]
            fitted = time.perf_counter()
            spread = parts[1].scores.std().compute()
            scored = time.perf_counter()
            stop.set()
            watcher.join()
    client, worker = np.max(peaks, axis=0) / 1e6
    print(
        f"{res.nobs:,} x {WIDTH}: {size / 1e9:.2f} GB of Parquet, {size / WORKERS / LIMIT:.1f} "
        "times the workers' limit"
    )
    print(
        f"Fit, ANOVA and components: {fitted - start:.0f} s. A pass over the scores: "
        f"{scored - fitted:.0f} s."
    )
    print(f"Peak memory: {worker:.0f} MB in a worker, {client:.0f} MB in the client")
    print(f"Residual SS differs from the check by {abs(found / expected - 1):.0e}")
    if abs(found / expected - 1) > 1e-8 or np.abs(spread - 1).max() > 1e-8:
        raise SystemExit("The answer is wrong.")


if __name__ == "__main__":
    main()
