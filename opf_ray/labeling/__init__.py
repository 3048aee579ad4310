"""Exact solvers, and the checked labels that they give."""
