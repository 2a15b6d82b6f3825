"""What a sweep predicts at any values of its fitted axes: roughly from the store, and exactly from the solver.

Light is turned into numbers that change slowly, such as the gain that a scalar maser would need, and splines go through
the store's. A Gaussian process adds what the solver has shown them to lack, so the model is the solver's at every place
that was solved.
"""
