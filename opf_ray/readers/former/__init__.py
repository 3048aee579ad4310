"""Readings of earlier releases, which only the work that was stored with them still uses."""
