"""From users' tables to scenarios, stores, costs and lists of outages."""
