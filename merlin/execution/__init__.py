"""Where and how the user's routines are called: child processes, workers and the journal."""
