"""The job store. Apart from RQ's worker class, it is the only code that calls Redis.

Start with `records.py`, which has every change of a job's state, and `job_store.py`, which applies them.
`keys.py`, `stored_names.py` and `serialization.py` together define the stored format.
"""
