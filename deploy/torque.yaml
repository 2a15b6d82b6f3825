# Torque, which Blue Waters ran, in dask-jobqueue's format. slurm.yaml explains the optional keys.
#   gridmaser submit jobs/paper.toml --cluster deploy/torque.yaml --workers 64
jobqueue:
  pbs:
    name: gridmaser
    cores: 16                   # a job's cores; each runs one worker
    memory: 32GB                # a job's memory: cores times what `gridmaser plan` gives a worker, and 500 MB
    resource-spec: nodes=1:ppn=16,mem=32gb      # Torque does not know PBS Pro's select=
    walltime: "01:00:00"        # workers retire shortly before this, and are replaced
    # queue: normal
    # account: my-allocation
    # interface: ib0

    # Torque jobs do not inherit your shell's environment.
    # job-script-prologue:
    #   - module load python
