"""`python -m benchmarks.coverage [replicates] [part of a name ...]`."""

import sys

import jax

from benchmarks.coverage import DESIGNS, rates

jax.config.update("jax_enable_x64", True)
replicates = next((int(word) for word in sys.argv[1:] if word.isdigit()), 1000)
parts = [word for word in sys.argv[1:] if not word.isdigit()] or [""]
names = [name for name in DESIGNS if any(part in name for part in parts)]
if not names:
    sys.exit(f"No design matches {parts}. Choose among: {', '.join(DESIGNS)}.")
print(f"Coverage of 95% intervals over {replicates} simulated replicates")
missed = False
for name in names:
    found = rates(name, replicates)
    print(f"\n{name}\n{found.to_string()}", flush=True)
    missed |= not found.between(0.93, 0.97).all()
sys.exit(int(missed))
