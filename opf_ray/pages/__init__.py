"""What is told of a table's answers: the summary, and pages for a browser."""
