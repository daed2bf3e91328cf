"""What every minimizer stands on: the problem, the table, the evaluator and the driver."""
