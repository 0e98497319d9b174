"""From a config to modules and data."""
