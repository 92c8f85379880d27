"""What the optimizers report: records, TensorBoard logs and warnings."""
