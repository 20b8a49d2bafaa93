"""A planner's next questions, each a short function over `plan` and `evaluate`."""
