"""What the columns of a log mean: from a table or a DataFrame to a signal."""
