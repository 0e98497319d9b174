"""Running the jobs of a sweep in worker processes."""
