"""Time and peak memory of the running process."""

import statistics
import sys
import time
from pathlib import Path


def timed(work, budget=6.0):
    """The median seconds of up to five runs, as many as start within `budget`; and a result."""
    times = []
    while len(times) < 5 and sum(times) < budget:
        result = None  # so that two results never count towards the peak
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def peak_megabytes():
    """The most resident memory so far. On Linux, getrusage would count the parent's too."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )
