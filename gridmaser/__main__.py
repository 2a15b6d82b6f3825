"""`python -m gridmaser`: the command line, as batch scripts call it."""

from gridmaser.cli.main import main

main()
