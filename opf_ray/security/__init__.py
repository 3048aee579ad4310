"""Outages with nobody acting: the screen, and the dispatch that passes it."""
