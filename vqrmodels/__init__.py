"""Vector quantile regression for statsmodels."""
