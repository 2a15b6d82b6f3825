# PBS Pro and OpenPBS, in dask-jobqueue's format. slurm.yaml explains the optional keys.
#   gridmaser submit jobs/paper.toml --cluster deploy/pbs-pro.yaml --workers 64
jobqueue:
  pbs:
    name: gridmaser
    cores: 8                    # a job's cores; each runs one worker
    memory: 16GB                # a job's memory: cores times what `gridmaser plan` gives a worker, and 500 MB
    resource-spec: select=1:ncpus=8:mem=16gb    # the same two, as PBS Pro asks for them
    walltime: "01:00:00"        # workers retire shortly before this, and are replaced
    # queue: workq
    # account: my-allocation
    # interface: ib0

    # PBS jobs do not inherit your shell's environment.
    # job-script-prologue:
    #   - module load python
