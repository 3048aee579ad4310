"""How a table is answered; start at `answering.py`."""
