"""The `rlvio` command: one module for each subcommand, which imports its libraries when run."""
