"""The verifier of proofs. `checker.py` and `proof_file.py` use only NumPy, and none of the solver's code."""
