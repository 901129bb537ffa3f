"""Prediction regions: nested sets, their thresholds, their edges and their volumes."""
