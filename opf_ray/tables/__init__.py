"""Users' tables: reading scenarios from them, and writing answers in their names and units."""
