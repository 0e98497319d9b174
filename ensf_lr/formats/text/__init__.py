"""Text tables as people and instruments write them."""
