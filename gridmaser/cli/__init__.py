"""Arguments, progress and messages. Commands import their work when they run, to keep `--help` quick."""
