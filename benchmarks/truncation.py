"""Random lines of large J against their whole system: `python benchmarks/truncation.py CASES HIGHEST_J`."""

import sys
from pathlib import Path

from measuring import row

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from large_j import error_in_tolerances, random_keys

if __name__ == "__main__":
    errors = []
    # The tests' seeds, which helped to choose the solver's constants, lie below these.
    for seed in range(2000, 2000 + int(sys.argv[1])):
        keys = random_keys(seed, int(sys.argv[2]))
        errors.append(error_in_tolerances(keys))
        levels = ", ".join(f"{part['upper']:g}-{part['lower']:g}" for part in keys["component"])
        row(seed, levels, f"τ_f = {keys['tau_f'][-1]:.0f}", f"{errors[-1]:.3f} tolerances")
    row("Largest", f"{max(errors):.3f} tolerances")
