"""What an operator asks of a plan. Plain NumPy, so that nothing here waits for a compiler."""
