"""How soon commands start, against another commit: `python benchmarks/starting.py COMMIT`. Needs git."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from measuring import JOBS, best_seconds, row, tree_of

ONE_TASK = "sweep = {theta = 30, tau_f = [1, 10]}\nline = {name = 'sio-1-0'}\noutput = {tau_stride = 100}"


def seconds(tree: str, folder: Path, words: list[str]) -> float:
    def command() -> None:
        if words[0] == "run":
            shutil.rmtree(folder / "job.zarr", ignore_errors=True)
        line = [sys.executable, "-P", "-m", "gridmaser", *words]
        subprocess.run(line, cwd=folder, env=os.environ | {"PYTHONPATH": tree}, check=True, capture_output=True)

    return best_seconds(command, 4)


if __name__ == "__main__":
    with tree_of(sys.argv[1]) as earlier, tempfile.TemporaryDirectory() as name:
        Path(name, "job.toml").write_text(ONE_TASK)
        # The earlier commit goes last, so that both can read the store.
        for words in (["--help"], ["run", "job.toml"], ["status", "job.zarr"]):
            new, old = (seconds(tree, Path(name), words) for tree in (str(JOBS.parent), earlier))
            row(" ".join(words), f"{old:.2f} s", f"{new:.2f} s", f"{new / old:.2f}")
