"""Apply a column to a temporal MPS and compress the result."""
