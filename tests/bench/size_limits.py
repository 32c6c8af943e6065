"""Try each size limit just past it and just below it, in a process of its own with 4 GB of address space.

A request past a limit must be refused, and one below it must finish. Linux only.
"""

import argparse
import gc
import os
import resource
import signal
import sys
import time
import warnings

from ipcsurv.formula._memory import _TAKEN, COPIES
from tests.large_requests import REQUESTS
from tests.test_limits import REFUSALS, limit_of

MEMORY = 2**32
SHARES = {"past": 1.1, "below": 0.92}


def attempt(name, side, seconds):
    """Make one request in this process, print what came of it, and return whether that was right."""
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds + 1))
    warnings.simplefilter("ignore")
    most = (MEMORY - _TAKEN) / (8 * COPIES) if name == "DESIGN_CELLS" else limit_of(name).most
    try:
        REQUESTS[name](int(SHARES[side] * most) + (side == "past"))
        outcome, right = "finished", side == "below"
    except REFUSALS as error:
        outcome = f"refused: {str(error)[:150]}"
        right = side == "past" and f"{int(most):,}" in str(error)
    except Exception as error:
        outcome, right = f"{type(error).__name__}: {str(error)[:150]}", False
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    cost = f"{time.process_time():5.1f} s {peak:5.0f} MB"
    print(f"{'ok' if right else 'WRONG':7} {side:5} {name:30} {cost}  {outcome}", flush=True)
    return right


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="requests, as in tests/large_requests.py; by default all")
    parser.add_argument("--side", choices=SHARES, help="by default both")
    parser.add_argument("--seconds", type=int, default=600, help="the CPU time that one request may take")
    options, failures = parser.parse_args(), 0
    gc.freeze()
    for side in [options.side] if options.side else SHARES:
        for name in options.names or sorted(REQUESTS, key=lambda name: limit_of(name).value):
            if not os.fork():
                os._exit(not attempt(name, side, options.seconds))
            status = os.waitstatus_to_exitcode(os.wait()[1])
            if status < 0:
                word = "TIMEOUT" if status == -signal.SIGXCPU else "CRASH"
                print(f"{word:7} {side:5} {name}", flush=True)
            failures += status != 0
    sys.exit(f"{failures} requests were wrong or did not end." if failures else 0)


if __name__ == "__main__":
    main()
