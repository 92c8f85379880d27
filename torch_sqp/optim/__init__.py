"""The optimizers, and the parts that only they share."""
