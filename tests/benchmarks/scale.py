"""Time and peak memory of the default fit, with standard errors, as the rows grow (Unix)."""

import multiprocessing
import time

from workloads import peak_memory, print_table, synthetic


def measure(rows, categories):
    work = synthetic(rows, [categories] * 30, 6, 5)
    began = time.perf_counter()
    res = work.model().fit(disp=False)
    res.summary()
    seconds = time.perf_counter() - began
    return {
        "rows": f"{rows:,}",
        "categories": categories,
        "seconds": f"{seconds:.1f}",
        "peak of the process": peak_memory(),
        "converged": res.mle_retvals["converged"],
    }


if __name__ == "__main__":
    sizes = [(rows, categories) for categories in (2, 4) for rows in (100_000, 1_000_000)]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        print_table(pool.starmap(measure, sizes, chunksize=1))
