"""Settings of dask's scheduler and workers that every cluster of ours shares."""

import contextlib
import logging
from collections.abc import Iterator

WORKER_ENVIRONMENT = {
    # Nested threads slow workers tenfold.
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"),
    # Nothing can be spilled, so a worker that paused for memory would wait for ever.
    **{f"DASK_DISTRIBUTED__WORKER__MEMORY__{name}": "False" for name in ("TARGET", "SPILL", "PAUSE")},
    # These sample the solver's thread many times a second.
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__GIL__ENABLED": "False",
    # Keeps freed arrays for the next solution; dask's own value returns each one to the system.
    **dict.fromkeys(
        ("MALLOC_TRIM_THRESHOLD_", "DASK_DISTRIBUTED__NANNY__PRE_SPAWN_ENVIRON__MALLOC_TRIM_THRESHOLD_"), "134217728"
    ),
    "MALLOC_MMAP_THRESHOLD_": "33554432",
}
# Workers serve HTTP even with no dashboard.
WORKER_ARGUMENTS = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextlib.contextmanager
def scheduler_settings(users_own: bool = True) -> Iterator[None]:
    """dask's defaults, the `users_own` settings if wanted, and ours, which leave failures to the driver."""
    import dask
    import distributed  # noqa: F401 - sets up the loggers that are silenced here

    defaults = dask.config.merge(*dask.config.defaults)["distributed"]
    settings: dict[str, object] = {}
    if not users_own:
        settings = {"distributed": defaults, "temporary-directory": None}
    settings |= {
        "scheduler-address": None,
        "scheduler-file": None,
        "distributed.dashboard.link": defaults["dashboard"]["link"],
        "distributed.scheduler.allowed-failures": 0,
        # Workers may be days away, and the pool finds frozen ones sooner.
        "distributed.scheduler.idle-timeout": None,
        "distributed.scheduler.no-workers-timeout": None,
        "distributed.scheduler.worker-ttl": None,
        "distributed.worker.profile.enabled": False,
        "distributed.admin.system-monitor.gil.enabled": False,
    }
    loggers = {
        logger: logger.level for logger in map(logging.getLogger, ("distributed", "distributed.client", "tornado"))
    }
    try:
        for logger in loggers:
            logger.setLevel(logging.CRITICAL)
        with dask.config.set(settings):
            yield
    finally:
        for logger, level in loggers.items():
            logger.setLevel(level)
