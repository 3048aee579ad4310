"""Puts a solved scenario back into a grid's own format."""
