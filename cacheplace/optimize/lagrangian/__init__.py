"""Lower bounds on Φ. Searches may run in float32; whatever is claimed is evaluated in float64."""
