"""The exact equations of each component. Each file has a function `add(program, table)`."""
