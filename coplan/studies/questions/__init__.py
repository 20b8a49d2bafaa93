"""A planner's next questions, each a few studies derived from one."""
