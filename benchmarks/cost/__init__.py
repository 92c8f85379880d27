"""What a step costs, always as a ratio to something timed beside it."""
