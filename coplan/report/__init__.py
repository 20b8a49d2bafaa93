"""Pictures of a result, and its report."""
