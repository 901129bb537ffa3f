"""The fitted distribution of the outcomes: its points, statistics, draws and density."""
