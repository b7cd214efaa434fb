"""The adapters to solvers, and the child process in which they run."""
