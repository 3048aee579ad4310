"""Everything on disk, and every table in the user's units."""
