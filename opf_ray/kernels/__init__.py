"""What inference and the exact solver share: lanes, records, the check and sparse factors."""
