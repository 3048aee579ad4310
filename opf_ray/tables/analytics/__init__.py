"""The figures and totals of a study."""
