"""A sweep that lives in a batch queue, where any of its jobs can drive.

Each job runs `submitted_job.py`. There `cluster/attendant.py` starts workers for each driver in turn, `election.py`
decides when to claim the store, and `turn.py` is its time as the driver. A driver first queues the standby, a job that
waits for a running one to end.
"""
