"""`dask worker` for local processes, which ends the moment that its driver does."""

import os
import threading
import time

import dask


def _follow_driver(driver: int) -> None:
    while os.getppid() == driver:
        time.sleep(0.2)
    os._exit(0)


if __name__ == "__main__":
    threading.Thread(target=_follow_driver, args=(os.getppid(),), daemon=True).start()
    # The user's settings are meant for other clusters. Ours are in the environment.
    dask.config.refresh(paths=[])
    from distributed.cli.dask_worker import main

    main()
