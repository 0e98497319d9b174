"""One search for the settings of every filter on every problem."""
