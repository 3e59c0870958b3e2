"""What Dask needs beyond the Executor interface: work to grow on, and threads for its solvers."""

import math
import os
import sys
from contextlib import suppress
from typing import Any

import psutil

from pplsbo_ppl.run.limits import MAX_WORKERS

_OPENMP = "OMP_NUM_THREADS"
_LIMITS = (_OPENMP, "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")  # the others default to OpenMP's
_RESERVED = ("SLURM_CPUS_PER_TASK", "NCPUS", "NSLOTS", "LSB_DJOB_NUMPROC")  # SLURM, PBS, SGE, LSF


def places(client: Any) -> int:
    """Return how many designs to keep out.

    An adaptive cluster grows only for work that waits.
    """
    threads = list(client.nthreads().values())
    present = sum(threads)
    if client.cluster is None:  # reached by its address, so it may be adaptive
        return present + 1
    adaptive = getattr(client.cluster, "_adaptive", None)
    if adaptive is None or adaptive.periodic_callback is None:
        return max(1, present)
    if not math.isfinite(adaptive.maximum):
        return min(present + 1, MAX_WORKERS)
    return min(max(1, present, int(adaptive.maximum) * min(threads, default=1)), MAX_WORKERS)


def solver_environment() -> dict[str, str] | None:
    """Return an environment with a fair share of threads, where Dask's nanny allows only one.

    It is None anywhere else. What the user had set before the nanny started is kept.
    """
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    try:
        worker = distributed.get_worker()
        if not worker.nanny:
            return None
        nanny = psutil.Process(os.getppid())
        own = nanny.environ()  # as it was when that process started
    except (ValueError, psutil.Error):
        return None
    imposed = [name for name in _LIMITS if os.environ.get(name) == "1" and name not in own]
    environment = {name: value for name, value in os.environ.items() if name not in imposed}
    if _OPENMP in imposed:
        environment[_OPENMP] = str(max(1, _share(worker, nanny)))
    return environment


def _share(worker: Any, nanny: psutil.Process) -> int:
    """Return the batch job's or the machine's cores, divided by the trials that may use them."""
    from dask.system import CPU_COUNT
    from distributed.comm import get_address_host
    from distributed.utils import sync

    for name in _RESERVED:
        if os.environ.get(name, "").isdecimal():
            workers = sum(map(_is_worker, nanny.children()))
            return int(os.environ[name]) // (max(1, workers) * worker.state.nthreads)
    threads = sync(worker.loop, worker.scheduler.ncores)
    host = get_address_host(worker.address)
    here = sum(count for address, count in threads.items() if get_address_host(address) == host)
    return CPU_COUNT // max(1, here)


def _is_worker(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return "resource_tracker" not in " ".join(process.cmdline())
    return False
