"""The planner's questions: when a limit is violated, after which outage, and how much more fits."""
