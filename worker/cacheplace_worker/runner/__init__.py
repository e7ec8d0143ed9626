"""The RQ worker, and the code that runs one attempt at a job."""
