"""One program's time and memory."""

import time
import tracemalloc

import numpy as np

# repeats
OURS = 7
PEERS = 3


def measure(name, run, repeats):
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        answer = run()
        seconds.append(time.perf_counter() - start)
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"name": name, "seconds": np.median(seconds), "megabytes": peak / 1e6, "answer": answer}
