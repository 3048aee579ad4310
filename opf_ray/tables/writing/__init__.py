"""From answers to tables in the users' names and units."""
