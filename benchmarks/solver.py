"""Single solutions on one core. About five minutes, nearly all of it newton-krylov."""

from dataclasses import replace

from measuring import JOBS, best_seconds, gridmaser, python, row

from gridmaser import Job, solve
from gridmaser.job.document import from_bare_keys
from gridmaser.solver.continuation import solve_cloud
from gridmaser.sweep.clouds import clouds_of, numerics_of

PAPER = {"theta": 30, "tau_f": 30, "faraday_coefficient": 0.193, "transfer": "published"}


def single_solutions() -> None:
    depths = Job.from_file(JOBS / "paper.toml").axes["tau_f"]
    for stride in (100, 1):
        keys = PAPER | {"tau_f": depths, "transfer": "ordered", "varpi_step": 7404.8, "varpi_bins": 501}
        seconds = best_seconds(lambda keys=keys | {"tau_stride": stride}: solve(**keys))
        row(f"1 ray, ordered, 501 bins, all 37 τ_f, tau_stride = {stride}", f"{seconds:.3f} s")


def scaling() -> None:
    base = PAPER | {"rays": 2, "tau_stride": 10_000}
    finer = {"bins": {"varpi_bins": 50_001, "varpi_step": 74.048}, "depths": {"tau_points": 1001}}
    seconds = best_seconds(lambda: solve(**base))
    for name, keys in finer.items():
        ratio = best_seconds(lambda keys=keys: solve(**base | keys), 3) / seconds
        row(f"Ten times the {name}, two rays", f"{ratio:.1f} times the time")


def against_newton_krylov() -> None:
    """Both at τ_f = 6 on 501 × 101; newton-krylov starts from the solution at 4.5, and the march from nothing."""
    for rays in (1, 2):
        keys = PAPER | {"tau_f": [4.5, 6], "rays": rays, "B": 10, "varpi_step": 7404.8, "varpi_bins": 501}
        job = Job(from_bare_keys(keys))
        (before, cloud), march = clouds_of(job, (0, 0, 0), 0, [0, 1]), numerics_of(job, (0, 0, 0))
        paper = replace(march, method="newton-krylov")
        guess = solve_cloud(before, paper).guess
        slow = best_seconds(lambda problem=(cloud, paper, guess): solve_cloud(*problem), 1)
        fast = best_seconds(lambda problem=(cloud, march): solve_cloud(*problem))
        row(
            f"March against newton-krylov, {rays} ray(s)",
            f"{slow / fast:,.0f} times ({fast * 1e3:.1f} ms, {slow:.0f} s)",
        )


def start_up() -> None:
    row("gridmaser --help", f"{min(gridmaser('--help').seconds for _ in range(3)):.2f} s")
    first = min(python("-c", "import gridmaser; gridmaser.solve(theta=30, tau_f=10)").seconds for _ in range(3))
    row("A first solve in a new process, compiled cache warm", f"{first:.1f} s")


if __name__ == "__main__":
    for benchmark in (single_solutions, scaling, start_up, against_newton_krylov):
        benchmark()
