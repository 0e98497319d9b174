"""A run's output folder: who may write there, what is stored, and how a run resumes."""
