"""The paper's experiment: CUTEst problems with noisy gradients."""
