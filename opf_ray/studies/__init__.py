"""Evaluation, reports and the paper's experiments."""
