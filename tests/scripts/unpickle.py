"""A class that has moved, named before anything has imported the package."""

import pickle

assert pickle.loads(b"cjdspg._tools.learn\nLearnedPenalty\n.")._fields[0] == "rho"
print("finished")
