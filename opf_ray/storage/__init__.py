"""Our own stored formats: models, run folders and datasets."""
