"""What works on any fit: comparison, pooling, sensitivity and description."""
