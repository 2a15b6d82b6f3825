# SLURM, in dask-jobqueue's format:
#   gridmaser submit jobs/paper.toml --cluster deploy/slurm.yaml --workers 64
#
# Values in directives may not hold spaces, quotes or $. Paths may; only $NAME is expanded, in local-directory, python
# and worker-extra-args. job-script-prologue and job-extra-directives are copied as they are.
# Jobs get your umask, but not variables such as SBATCH_TIMELIMIT that would override a script.
# driver-queue, like the options --driver-queue and --driver-walltime, is accepted and does nothing.
jobqueue:
  slurm:
    name: gridmaser
    cores: 8                    # a job's cores; each runs one worker
    memory: 16GB                # a job's memory: cores times what `gridmaser plan` gives a worker, and 500 MB
    walltime: "01:00:00"        # workers retire shortly before this, and are replaced
    # queue: normal             # the partition
    # account: my-allocation
    # processes: 8              # a job has one node, and by default a worker for each core
    # retry-for: 1h             # how long the login node tries a command that gets no answer
    # poll-interval: 60s        # how often the queue is read; by default at least this often
    # death-timeout: 900        # the seconds that a worker has to start

    # Lines to run first in every job.
    # job-script-prologue:
    #   - module load python

    # More #SBATCH lines.
    # job-extra-directives:
    #   - --qos=short

    # Without these, the driver and the workers listen on their host names.
    # interface: ib0
    # scheduler-options:
    #   interface: bond0        # if the login node calls that network something else

    # local-directory: $TMPDIR  # node-local scratch
    # log-directory: logs       # by default STORE.logs, beside the store
