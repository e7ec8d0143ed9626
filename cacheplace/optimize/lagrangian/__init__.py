"""Lower bounds on Φ by Lagrangian relaxation, and the certificate that a user can check.

A search may run in float32, but every bound that is claimed is evaluated in float64.
"""
