x0 = [0.0]


def objective(x):
    raise RuntimeError("only the journal beside this file knows the values")
