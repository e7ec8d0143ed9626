"""The RQ worker, and the code that runs one attempt at a job.

A worker forks a child process for each attempt. RQ calls that process a work horse, and so does this package.
"""
