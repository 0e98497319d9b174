"""Time steppers for models that are given by a tendency."""
