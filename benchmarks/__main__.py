"""Run benchmarks: `python -m benchmarks [names] [--threads N] [--device D]`, on an idle machine."""

import argparse
import importlib
import os

NAMES = ["race", "memory", "quenches", "ideas", "models", "costs", "gradients", "reach"]
NAMES += [
    "front_door",
    "sites",
    "particles",
    "transport",
    "lattice",
    "impurity",
    "reading",
    "geometries",
    "break_even",
    "pictures",
]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", help=f"of {', '.join(NAMES)}; default: race and memory")
parser.add_argument("--threads", type=int, default=1)
parser.add_argument("--device", default="cpu", help="of torch_transverse; the peers use the CPU")
options = parser.parse_args()
if unknown := set(options.names) - set(NAMES):
    parser.error(f"no benchmark named {unknown.pop()!r}")

# Both must be settled before NumPy and torch are imported.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[name] = str(options.threads)
for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):  # they would slow the NumPy peers
    os.environ.pop(name, None)

for name in options.names or NAMES[:2]:
    print(f"\n## {name}", flush=True)
    importlib.import_module(f"benchmarks.{name}").main(options.device)
