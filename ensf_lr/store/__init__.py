"""Results, checkpoints and summaries, and who owns a folder."""
