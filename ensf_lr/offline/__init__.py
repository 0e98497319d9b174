"""One analysis of a stored ensemble."""
