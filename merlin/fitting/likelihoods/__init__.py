"""How the data scatter about a model. Each class says all that differs about its data."""
