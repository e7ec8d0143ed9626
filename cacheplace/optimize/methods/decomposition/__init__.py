"""Lagrangian decomposition, in which every cache solves a knapsack problem in whole objects."""
