"""Training's time on idle and on busy cores: `python -m benchmarks.threads`.

The baselines are torch's own number of threads, and a process that is confined to one thread.
"""

import os
import subprocess
import sys

_TRAIN = """
import sys, time, torch, cepheid_sbi as cs
if sys.argv[1] == "torch's threads":
    torch.set_num_threads = lambda count: None
start = time.perf_counter()
cs.train(None, "mw", simulations=30_000, progress=False)
print(time.perf_counter() - start)
"""


def _report(load: str, *variants: str) -> None:
    for variant in variants:
        environment = os.environ | ({"OMP_NUM_THREADS": "1"} if variant == "one thread" else {})
        seconds = subprocess.check_output([sys.executable, "-c", _TRAIN, variant], env=environment)
        print(f"{load}, {variant}: {float(seconds):.1f} s", flush=True)


def main() -> None:
    _report("Idle", *["ours", "torch's threads"] * 2)
    others = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(os.cpu_count() or 1)]
    try:
        _report("Busy", "ours", "one thread")
    finally:
        for other in others:
            other.kill()


if __name__ == "__main__":
    main()
