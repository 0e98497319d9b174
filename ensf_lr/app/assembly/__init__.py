"""From a config to the arguments of the library: modules, a twin experiment and data."""
