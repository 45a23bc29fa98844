"""The way in, for every method."""

from __future__ import annotations

from cpca.formula.intake.request import Request, parse
from cpca.formula.intake.sample import Sample, in_memory_sample
from cpca.linalg.arrays import is_lazy


def take_in(request: Request) -> Sample:
    parsed = parse(request)
    block = parsed.readings[0].block
    if is_lazy(block) and hasattr(block, "columns"):
        from cpca.formula.intake.dask_sample import dask_sample

        return dask_sample(parsed)
    return in_memory_sample(parsed)
