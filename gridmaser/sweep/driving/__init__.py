"""The driver, what it leaves for the next one, and how it is watched from outside.

The driver keeps three tasks a worker in flight. Reports come back as dask events and guesses go through files, so dask
holds no result that it would compute again when a worker leaves. Nothing waits on one worker.

A worker notes each try in `status/run/tries/`, so tries outlive drivers. The job's log gives the verdict. A death or a
kill for memory counts as one try. Being stopped does too, but before 60% of the job's time it counts in proportion.
"""
