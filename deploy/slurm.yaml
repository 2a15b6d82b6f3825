# SLURM, in dask-jobqueue's format:
#   gridmaser submit jobs/paper.toml --cluster deploy/slurm.yaml --workers 64
jobqueue:
  slurm:
    name: gridmaser
    cores: 8                    # a job's cores; each runs one worker
    memory: 16GB                # a job's memory: cores times what `gridmaser plan` gives a worker, and 500 MB
    walltime: "01:00:00"        # workers retire shortly before this, and are replaced
    # queue: normal             # the partition
    # account: my-allocation
    # retry-for: 1h             # patience with a controller that does not answer
    # poll-interval: 60s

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
