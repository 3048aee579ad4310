"""Decides in which steps units run. The pipeline then answers and judges those steps."""
