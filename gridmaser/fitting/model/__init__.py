"""What a sweep predicts at any values of its fitted axes: roughly from the store, and exactly from the solver."""
