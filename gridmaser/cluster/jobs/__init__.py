"""The worker jobs of a sweep: their states, and the commands that keep enough of them alive.

dask-jobqueue gives the scheduler and the scripts' directives, but neither replaces lost jobs nor reports rejected ones.
`lifecycle.py` has a job's states, and `fleet.py` decides the next command. They have no clock and run nothing;
`dispatcher.py` gives them both, and saves the list of jobs before each command. Local workers and an allocation's nodes
are the same fleet with other launchers.
"""
