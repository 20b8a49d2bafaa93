"""The case: its schema, its checks and its folder format."""
