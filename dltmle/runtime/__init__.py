"""Where and how a job runs: back ends, ranks, files, checkpoints and progress."""
