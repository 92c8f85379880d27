"""SQPAdam beside Cooper, humancompatible-train and a penalty, on constrained networks."""
