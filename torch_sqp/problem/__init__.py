"""The user's problem as flat tensors: parameters and bounds, constraint values and Jacobians."""
