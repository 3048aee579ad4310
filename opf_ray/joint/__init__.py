"""The interior-point loop for rows that couplings join; start at `loop.py`."""
