"""Where a job runs: ranks, GPU slots and worker processes."""
