"""What every minimizer uses: the problem, the table, the evaluator and the driver."""
