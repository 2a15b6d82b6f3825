"""The model's equations as pure functions. "Equation N" is that of docs/model.md, which defines the symbols."""
