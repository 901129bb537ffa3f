"""What users ask of a fit: a thin results class, and one module for each question."""
