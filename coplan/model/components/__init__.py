"""The linear equations of each component. Each file has a function `add(work, table)`."""
