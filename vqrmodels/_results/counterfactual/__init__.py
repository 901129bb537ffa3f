"""Statistics of the fitted law of the outcomes, for one unit or a population, with their errors."""
