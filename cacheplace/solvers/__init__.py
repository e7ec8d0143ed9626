"""The methods. Each is a function that takes a `Run`, and improves `run.best` until `run.stop` says so."""
