"""One adapter per solver, and the child process in which they run."""
