"""What `ensf-lr` can be asked to do."""
